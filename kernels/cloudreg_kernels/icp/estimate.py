"""`icp` from end to end: prepare the clouds, iterate each problem, and judge it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.core import problems, vec3
from cloudreg_kernels.core.batching import Budget, first_status, map_tiles, nan_unless, tile_size
from cloudreg_kernels.core.errors import CloudregError, check_choice, check_count
from cloudreg_kernels.core.models import SOLVED_MODELS, Model
from cloudreg_kernels.core.problems import M, N
from cloudreg_kernels.core.results import Batched
from cloudreg_kernels.core.sharding import on_own_devices
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import ArrayLike, NumpyOrJax, Similarity, matmul
from cloudreg_kernels.icp import clouds, iteration
from cloudreg_kernels.icp.clouds import Clouds, Surfaces
from cloudreg_kernels.icp.covariance import covariance
from cloudreg_kernels.icp.metrics import METRICS, Objective, Pairs, Sums
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.gauss_newton import at_root
from cloudreg_kernels.least_squares.losses import LOSSES
from cloudreg_kernels.neighbours.search import BYTES_A_QUERY, search
from cloudreg_kernels.numerics.fusion import where
from cloudreg_kernels.numerics.routines import each_item

CLOUDS: problems.Cores = {
    "source": (N, 3),
    "target": (M, 3),
    "weights": (N,),
    "target_weights": (M,),
    "target_normals": (M, 3),
    "initial": (4, 4),
    "max_distance": (),
}
SOURCE, TARGET = ("source", "weights"), ("target", "target_weights", "target_normals")
MAX_ITERATIONS = 100

_LAST_REACH = 2.5  # spacings of the target; a point of the same surface is next to never farther
_BUDGET = Budget(BYTES_A_QUERY, points=1 << 14)
_CORNERS = np.r_[np.eye(3), -np.eye(3)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Aligned(Batched):
    """The result of `icp`, with a value for each problem of the batch.

    Attributes:
        transform: The `Similarity` from the source into the target.
        rmse: Shape (...,). The weighted RMS of the pairs' residuals, as the metric measures them.
        fitness: Shape (...,). The share of the source's weight that has a partner.
        covariance: Shape (..., 7, 7), in the order of `refine`'s. A motion that the surfaces leave
            free has a standard deviation of the source's radius, or of a radian.
        iterations: Shape (...,). How often the points were paired.
        status: Shape (...,). Values of `Status`, as int32.
    """

    transform: Similarity
    rmse: NumpyOrJax
    fitness: NumpyOrJax
    covariance: NumpyOrJax
    iterations: NumpyOrJax
    status: NumpyOrJax


def icp(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    target_weights: ArrayLike | None = None,
    target_normals: ArrayLike | None = None,
    initial: Similarity | ArrayLike | None = None,
    model: str = "rigid",
    metric: str = "plane",
    max_distance: ArrayLike | None = None,
    loss: str = "cauchy",
    max_iterations: int = MAX_ITERATIONS,
) -> Aligned:
    """`cloudreg.icp` without the NumPy layer: it computes in the dtype of its input."""
    check_options(model, metric, loss, max_iterations)
    inputs = given(
        source=source,
        target=target,
        weights=weights,
        target_weights=target_weights,
        target_normals=target_normals,
        initial=initial,
        max_distance=max_distance,
    )
    objective = Objective(SOLVED_MODELS[model], METRICS[metric], LOSSES[loss])
    return _icp(problems.checked(inputs, CLOUDS), max_iterations, objective)


def check_options(model: str, metric: str, loss: str, max_iterations: int) -> None:
    check_choice("model", model, SOLVED_MODELS)
    check_choice("metric", metric, METRICS)
    check_choice("loss", loss, LOSSES)
    if not isinstance(max_iterations, Array):
        check_count("max_iterations", max_iterations, 1, 1_000_000)
    elif max_iterations.ndim:
        raise CloudregError("max_iterations must be a single number")


def given(initial: Any, **arguments: Any) -> problems.Inputs:
    """`problems.given`, with the checks that need no array."""
    if arguments["max_distance"] is not None:
        problems.check_range("max_distance", arguments["max_distance"], may_be_infinite=True)
    matrix = initial.matrix if isinstance(initial, Similarity) else initial
    return problems.given(initial=matrix, **arguments)


@partial(jax.jit, static_argnums=2)
def _icp(inputs: problems.Inputs, most: Array, objective: Objective) -> Aligned:
    most = jnp.asarray(most).astype(inputs["source"].dtype)
    return on_own_devices(partial(_estimate, objective=objective), inputs, CLOUDS, most)


def _estimate(inputs: problems.Inputs, most: Array, objective: Objective) -> Aligned:
    (ours, which), (theirs, other) = (
        problems.distinct(inputs, x, CLOUDS) for x in (SOURCE, TARGET)
    )
    sources = clouds.centred(ours["source"], ours["weights"], objective.model)
    if objective.metric.needs_both_normals:
        sources = clouds.with_planes(sources).clouds
    targets = clouds.centred(theirs["target"], theirs["target_weights"], objective.model)
    surfaces = clouds.with_planes(targets, theirs.get("target_normals"))

    own = {"initial": np.eye(4, dtype=most.dtype)} | lax.stop_gradient(inputs)
    each = {"source": which.ravel(), "target": other.ravel()} | {
        name: jnp.broadcast_to(own[name], which.shape + core).reshape(which.size, *core)
        for name, core in (("initial", (4, 4)), ("max_distance", ()))
        if name in own
    }
    of_tile = partial(_tile, sources=sources, targets=surfaces, most=most, objective=objective)
    found = map_tiles(of_tile, each, tile_size(_BUDGET, sources.points.shape[1]))
    return jax.tree.map(lambda leaf: leaf.reshape(which.shape + leaf.shape[1:]), found)


def _tile(
    each: problems.Inputs, sources: Clouds, targets: Surfaces, most: Array, objective: Objective
) -> Aligned:
    source, other, chart = (
        clouds.taken(sources, each["source"]),
        each["target"],
        Chart(objective.model),
    )
    centre, image = vec3.split(source.centre), vec3.split(targets.clouds.centre[other])
    first, status = _start(each["initial"], *lax.stop_gradient((source, image)), objective.model)
    for own in (targets.clouds.status[other], source.status):
        status = jnp.where(own == Status.OK.value, status, own)
    source = source._replace(weights=jnp.where(status[:, None] == 0, source.weights, 0))
    reaches = jnp.full_like(first.scale, jnp.inf), _LAST_REACH * targets.spacing[other]
    start = iteration.Start(source, other, first, *(each.get("max_distance", x) for x in reaches))
    found = each_item(
        partial(iteration.solve, objective=objective), start, (targets, most), len(other)
    )

    pairs = iteration.pairs_of(source, targets.clouds, found.partners)
    pose = at_root(lambda x: objective.equations(x, pairs, found.width).gradient, chart, found.pose)
    sums = Sums(*objective.equations(pose, pairs, found.width).more)
    is_held = (sums.pairs >= objective.model.min_points) & (pose.scale > 0) & (pose.scale < jnp.inf)
    verdict = first_status(
        (~is_held, Status.NO_CONSENSUS), (~found.converged, Status.NOT_CONVERGED)
    )
    status = jnp.where(status == Status.OK.value, verdict, status)

    def ratio(part: Array, total: Array) -> Array:
        return part / jnp.where(total > 0, total, 1)

    redundancy = sums.pairs * ratio(sums.heeded, sums.weights) - chart.unknowns
    variance = sums.heeded_squares / jnp.maximum(redundancy, 1)
    spread = covariance(chart, *lax.stop_gradient((pose, pairs, found.partners, targets, variance)))
    shift = vec3.add(image, vec3.subtract(pose.translation, pose.turned(centre)))
    rmse = vec3.safe_sqrt(ratio(sums.squares, sums.weights))
    transform, rmse, spread = nan_unless(
        has_transform(status), (pose._replace(translation=shift).similarity, rmse, spread)
    )
    is_within = _within_reach(*lax.stop_gradient((start, found.pose, pairs, targets)))
    share = jnp.where(is_within, source.weights, 0).sum(1), source.weights.sum(1)
    return Aligned(transform, rmse, ratio(*share), spread, found.iterations, status)


def _within_reach(start: iteration.Start, pose: Pose, pairs: Pairs, targets: Surfaces) -> Array:
    """Which points (b, n) have a point of the target near. Most still have their last partner."""
    pose, reach = vec3.for_points((pose, start.last_reach))
    images = vec3.add(pose.turned(pairs.points), pose.translation)
    gaps = vec3.subtract(images, pairs.partners)
    is_kept = (pairs.weights > 0) & (vec3.dot(gaps, gaps) < reach * reach)
    unit, clouds = (
        1 / targets.clouds.radius[start.target, None],
        start.target.repeat(is_kept.shape[1]),
    )
    reach = jnp.where(is_kept | (start.source.weights == 0), 0, reach * unit)
    queries = vec3.join([a * unit for a in images]).reshape(-1, 3)
    return is_kept | (
        search(targets.tree, clouds, queries, reach.ravel(), 1).reshape(reach.shape) >= 0
    )


def _start(initial: Array, source: Clouds, image: vec3.Vec, model: Model) -> tuple[Pose, Array]:
    """The nearest pose of the model, between the centred clouds; and whether there is one."""
    corners = source.radius[:, None, None] * _CORNERS.astype(initial.dtype)
    linear = initial[:, :3, :3].mT
    fit = solve(corners, matmul(corners, linear), model=model)
    shift = matmul(source.centre[:, None], linear)[:, 0] + (initial[:, :3, 3] - vec3.join(image))
    is_finite = jnp.isfinite(initial.sum((1, 2)))
    pose = Pose.of(fit.transform, source.radius * fit.transform.scale)
    if model.shifts:
        pose = pose._replace(translation=vec3.split(shift))
    is_sound, one = is_finite & has_transform(fit.status), jnp.ones_like(source.radius)
    unmoved = Pose(one, vec3.add_diagonal([[0 * one] * 3] * 3, one), [0 * one] * 3, one)
    status = first_status((~is_finite, Status.NOT_FINITE), (~is_sound, Status.SINGULAR))
    return where(is_sound, pose, unmoved), status
