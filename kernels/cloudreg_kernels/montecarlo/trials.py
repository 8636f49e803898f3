"""Trials of one layout: perturb the points, fit them, and measure the fit against the truth."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.closed_form.fitting import fit
from cloudreg_kernels.conformal.chart import held_at, pose_of
from cloudreg_kernels.conformal.estimate import fit_conformal
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.consensus.estimate import ransac
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import nan_unless
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import AnyArray, Similarity, matmul
from cloudreg_kernels.least_squares.refinement import refine
from cloudreg_kernels.montecarlo import noise
from cloudreg_kernels.montecarlo.functions import Functions, errors_of, estimated
from cloudreg_kernels.montecarlo.tally import Gauge, Sums, sums_of
from cloudreg_kernels.numerics.fusion import stored

STREAMS = 8  # draws that each point may use
NO_FUNCTIONS = Functions()


@dataclass(frozen=True)
class Estimator:
    name: str = "fit"  # "fit", "refine", "ransac", or "function" for the user's own
    model: str = "similarity"
    method: str = "horn"
    scale: str = "least-squares"
    loss: str = "squared"
    functions: Functions = NO_FUNCTIONS


class System(NamedTuple):
    """The true points in one system, about their centroid, and their errors."""

    points: AnyArray  # (n, 3)
    root: AnyArray | None  # (n, 3, 3), of the covariance; None where the points are exact
    blunders: AnyArray | None  # (2,): their share, and their standard deviation on each axis


class Case(NamedTuple):
    source: System
    target: System
    weights: AnyArray | None  # (n,)
    truth: Similarity  # between the centred sets
    options: dict[str, AnyArray]  # the estimator's numeric ones
    at: AnyArray  # (k, 3), in the centred source
    exact: tuple[AnyArray, ...] = ()  # both sets (n, 3) in float64, and then their centroids


class Tally(NamedTuple):
    statuses: AnyArray  # (len(Status),)
    parameters: Sums
    points: Sums  # with a leading axis k


@partial(jax.jit, static_argnames=("estimator", "tile", "mesh"))
def tally(
    case: Case,
    gauges: tuple[Gauge, Gauge],
    key: Array,
    ranges: Array,
    estimator: Estimator,
    tile: int,
    mesh: Any,
) -> Tally:
    """A tally for each device of the mesh, over its row of `ranges`: a first trial and an end."""

    def on_device(case: Case, gauges: tuple[Gauge, Gauge], key: Array, own: Array) -> Tally:
        first, end = own[0]

        @jax.jit  # traced once, for the shapes and for the loop
        def of_tile(index: Array) -> Tally:
            trials = first + index * tile + jnp.arange(tile, dtype=jnp.uint64)
            return _tally(case, gauges, key, trials, trials < end, estimator)

        def step(index: Array, total: Tally) -> Tally:
            return jax.tree.map(jnp.add, total, of_tile(index))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, first))
        total = lax.fori_loop(jnp.uint64(0), (end - first + tile - 1) // tile, step, zero)
        return jax.tree.map(lambda leaf: leaf[None], total)

    each, shared = jax.P(*mesh.axis_names), jax.P()
    specs: Any = {"in_specs": (shared, shared, shared, each), "out_specs": each}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(case, gauges, key, ranges)


@partial(jax.jit, static_argnames="estimator")
def samples(case: Case, key: Array, trials: Array, estimator: Estimator) -> tuple[Array, Array]:
    """Each trial's errors of the parameters (b, d) and named points (b, k, 3); NaN unless OK."""
    parameters, at_points, status = _errors(case, key, trials, estimator)
    return nan_unless(status == Status.OK.value, (parameters.T, at_points.transpose(2, 0, 1)))


@partial(jax.jit, static_argnames="estimator")
def sensitivities(case: Case, estimator: Estimator) -> tuple[tuple[Array, Array], Array]:
    """The parameters' derivatives (d, n, 3) by the exact source and target, and the status."""

    def errors(source: Array, target: Array) -> tuple[Array, Array]:
        found = _estimate(source[None], target[None], case, estimator)
        return _parameter_errors(found.transform, case.truth)[:, 0], found.status[0]

    return jax.jacrev(errors, (0, 1), has_aux=True)(case.source.points, case.target.points)


def perturbed(
    case: Case, key: Array, trials: Array, own: Functions = NO_FUNCTIONS
) -> tuple[Array, Array]:
    """The source and the target of each trial, (b, n, 3)."""
    points = case.source.points
    draws = jnp.arange(len(points), dtype=jnp.uint32) * STREAMS

    def pair(stream: int) -> list[Array]:
        return [a.astype(points.dtype) for a in noise.normals(key, trials, draws + stream)]

    # One draw gives the third coordinate of both systems.
    heights, gross_heights, chances = pair(0), pair(1), noise.bits(key, trials, draws + 2)

    def observed(system: System, side: int, function: Any) -> Array:
        seen = [jnp.broadcast_to(a, heights[0].shape) for a in vec3.split(system.points)]
        if system.root is not None:
            errors = vec3.times(vec3.split_matrix(system.root), [*pair(3 + side), heights[side]])
            seen = [a + error for a, error in zip(seen, errors)]
        if system.blunders is not None:
            share, size = system.blunders
            size = jnp.where(noise.uniform(chances[side]) <= share.astype(jnp.float32), size, 0)
            seen = [a + size * z for a, z in zip(seen, [*pair(5 + side), gross_heights[side]])]
        if function:
            words = jnp.concatenate(
                noise.bits(key, trials, jnp.full(1, STREAMS * side + 7, jnp.uint32)), 1
            )
            return vec3.join(seen) + errors_of(function, words, case.exact[side]).astype(
                points.dtype
            )
        return vec3.join(seen)

    return observed(case.source, 0, own.source_noise), observed(case.target, 1, own.target_noise)


def _tally(
    case: Case,
    gauges: tuple[Gauge, Gauge],
    key: Array,
    trials: Array,
    wanted: Array,
    estimator: Estimator,
) -> Tally:
    parameters, at_points, status = _errors(case, key, trials, estimator)
    counted = wanted & (status == Status.OK.value)
    statuses = wanted & (status == np.arange(len(Status), dtype=np.int32)[:, None])
    return Tally(
        statuses.sum(1),
        sums_of(parameters, counted, gauges[0]),
        jax.vmap(sums_of, (0, None, 0))(at_points, counted, gauges[1]),
    )


def _errors(case: Case, key: Array, trials: Array, estimator: Estimator) -> tuple[Array, ...]:
    """Those of the parameters (d, b) and of the named points (k, 3, b), and the statuses."""
    found = _estimate(*perturbed(case, key, trials, estimator.functions), case, estimator)
    at_points = (found.transform.apply(case.at) - case.truth.apply(case.at)).transpose(1, 2, 0)
    return _parameter_errors(found.transform, case.truth), at_points, found.status


def _estimate(source: Array, target: Array, case: Case, estimator: Estimator) -> Any:
    if estimator.functions.estimator:
        return estimated(
            estimator.functions.estimator, (source, target), (case.exact[2], case.exact[3])
        )
    sets, options = (source, target, case.weights), dict(case.options)
    if estimator.name == "refine":
        roots = {"source_cov": case.source.root, "target_cov": case.target.root}
        options |= {name: matmul(root, root.mT) for name, root in roots.items() if root is not None}
    if estimator.model == "conformal":
        return fit_conformal(*sets, loss=estimator.loss, **options)
    if estimator.name == "refine":
        return refine(*sets, model=estimator.model, loss=estimator.loss, **options)
    if estimator.name == "ransac":
        return ransac(*sets, model=estimator.model, method=estimator.method, **options)
    return fit(*sets, model=estimator.model, method=estimator.method, scale=estimator.scale)


def _parameter_errors(found: Similarity | Conformal, truth: Similarity) -> Array:
    """The errors (d, b) of the parameters, in the order of a covariance."""
    bend: vec3.Vec = []
    if isinstance(found, Conformal):
        pose = held_at(pose_of(found, found.scale), vec3.split(-found.centre))
        found, bend = pose.similarity, pose.c
    turn = [
        vec3.times(vec3.split_matrix(truth.rotation), row)
        for row in vec3.split_matrix(found.rotation)
    ]
    axial = stored([turn[2][1] - turn[1][2], turn[0][2] - turn[2][0], turn[1][0] - turn[0][1]])
    sine = vec3.safe_sqrt(vec3.dot(axial, axial))  # twice the sine of the angle
    divisor = jnp.where(sine > 0, sine, 1)
    angle = jnp.arctan2(divisor, turn[0][0] + turn[1][1] + turn[2][2] - 1)
    factor = stored(jnp.where(sine > 0, angle / divisor, 0.5))
    rotation = [factor * a for a in axial]
    return jnp.stack(
        [*vec3.split(found.translation), *rotation, found.scale / truth.scale - 1, *bend]
    )
