"""RANSAC from end to end: search, refit until the inliers settle, and judge."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.classical.methods import THREE_POINT
from cloudreg_kernels.closed_form.fitting import check_options
from cloudreg_kernels.closed_form.moments import unstored_moments
from cloudreg_kernels.closed_form.solver import Fit, input_status, solve
from cloudreg_kernels.consensus.chance import beats_chance
from cloudreg_kernels.consensus.matches import Matches, pack, pose_of, squared_residuals, unpack
from cloudreg_kernels.consensus.search import Settings, is_unsure, search
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import (
    Budget,
    first_status,
    map_tiles,
    nan_unless,
    select,
    solve_each,
    tile_size,
)
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.models import SOLVED_MODELS, Model
from cloudreg_kernels.core.results import Batched
from cloudreg_kernels.core.sharding import over_batch, varying_like
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import ArrayLike, NumpyOrJax, Similarity

MAX_SAMPLES = 20_000_000  # about a second of one core
# Points: enough for XLA to share a loop among the cores, and few enough for one core's cache.
SHARED_TILE, OWN_TILE = 1 << 15, 1 << 13

_MOST_REFITS = 30
_BYTES_A_POINT = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RobustFit(Batched):
    """The result of `ransac`, with a value for each problem of the batch.

    Attributes:
        transform: The least-squares fit of the inliers.
        inliers: Booleans (..., n). With the status NO_CONSENSUS, the largest agreement found.
        rmse: Shape (...,). The weighted RMS of the inliers' residuals, in the target's units.
        status: Shape (...,). Values of `Status`, as int32.
    """

    transform: Similarity
    inliers: NumpyOrJax = field(metadata=problems.PER_POINT)
    rmse: NumpyOrJax
    status: NumpyOrJax


def ransac(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    threshold: ArrayLike,
    scores: ArrayLike | None = None,
    model: str = "similarity",
    method: str = "horn",
    confidence: float | Array = 0.999,
    seed: int | Array = 0,
    max_samples: int = MAX_SAMPLES,
) -> RobustFit:
    """`cloudreg.ransac` without the NumPy layer: it computes in the dtype of its input.

    The arguments, the result and the errors are those of `cloudreg.ransac`.

    Examples:
        >>> import numpy as np
        >>> import jax.numpy as jnp
        >>> import cloudreg_kernels
        >>> source = jnp.asarray(np.random.default_rng(0).normal(size=(20, 3)), jnp.float32)
        >>> found = cloudreg_kernels.ransac(source, 2 * source, threshold=0.01)
        >>> print(f"{found.transform.scale:.3f}", found.transform.scale.dtype)
        2.000 float32
    """
    inputs = given(source, target, weights, threshold, scores)
    return with_settings(
        settings_for(model, method, confidence, seed, max_samples), model, **inputs
    )


def given(source: Any, target: Any, weights: Any, threshold: Any, scores: Any) -> problems.Inputs:
    problems.check_range("threshold", threshold)
    more = {"weights": weights, "threshold": threshold, "scores": scores}
    return problems.given(source=source, target=target, **more)


def settings_for(
    model: str, method: str, confidence: Any, seed: Any, max_samples: Any, tile: int = SHARED_TILE
) -> Settings:
    """The options, checked. They stay NumPy's where they can, and `tile` changes only the speed."""
    check_choice("method", method, ("horn", *THREE_POINT))
    check_options(model, method)
    problems.check_range("confidence", confidence, 1)
    problems.check_range("max_samples", max_samples, 1e9)
    if np.ndim(confidence) or np.ndim(max_samples):
        raise CloudregError("confidence and max_samples must be single numbers")
    log_miss = (jnp if isinstance(confidence, Array) else np).log1p(-confidence)
    most = (jnp if isinstance(max_samples, Array) else np).asarray(max_samples, np.int32)
    return Settings(log_miss, most, _seed_word(seed), method, tile)


def with_settings(settings: Settings, model: str, **inputs: Any) -> RobustFit:
    inputs = problems.checked(inputs)
    settings = replace(settings, log_miss=settings.log_miss.astype(inputs["source"].dtype))
    return _ransac(inputs, settings, SOLVED_MODELS[model])


def _seed_word(seed: Any) -> Any:
    """A key that is not traced gives a NumPy word, so that it leaves NumPy's points in float64."""
    if isinstance(seed, int | np.integer):
        return np.uint32(int(seed) % 2**32)
    if isinstance(seed, Array):
        is_key = jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if seed.shape == () if is_key else (seed.shape, seed.dtype) == ((2,), np.uint32):
            word = jax.random.bits(seed, dtype=jnp.uint32)
            return word if isinstance(word, jax.core.Tracer) else np.uint32(word)
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return seed.astype(jnp.uint32)
    raise CloudregError(f"seed must be an integer or one JAX key; got {seed!r}")


@partial(jax.jit, static_argnums=2)
def _ransac(inputs: problems.Inputs, settings: Settings, model: Model) -> RobustFit:
    return over_batch(partial(_estimate, model=model), inputs, lax.stop_gradient(settings))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _estimate(inputs: problems.Inputs, settings: Settings, model: Model) -> RobustFit:
    n = max(inputs["source"].shape[1], 64)
    tile = tile_size(Budget(_BYTES_A_POINT, settings.tile_points), n)
    return map_tiles(partial(_estimate_tile, settings=settings, model=model), inputs, tile)


@_estimate.defjvp
def _estimate_jvp(
    model: Model, primals: tuple[problems.Inputs, Settings], tangents: tuple[problems.Inputs, Any]
) -> tuple[RobustFit, RobustFit]:
    """The derivative of the inliers' fit, since a small change of the input leaves the inliers
    alone.
    """
    found = _estimate(*lax.stop_gradient(primals), model)
    kept = found.inliers & has_transform(found.status)[:, None]

    def refit(inputs: problems.Inputs) -> RobustFit:
        weights = inputs.get("weights", jnp.ones((), inputs["source"].dtype))
        chosen = inputs["source"], inputs["target"], jnp.where(kept, weights, 0)
        final = solve_each(lambda p: solve(*p, model=model), chosen, len(kept))
        return RobustFit(final.transform, found.inliers, final.rmse, found.status)

    return jax.jvp(refit, primals[:1], tangents[:1])


def _estimate_tile(inputs: problems.Inputs, settings: Settings, model: Model) -> RobustFit:
    source, target, weights = inputs["source"], inputs["target"], inputs.get("weights")
    status = input_status(unstored_moments(source, target, weights).of_model(model), model)
    sound = status == Status.OK.value
    matches = jax.vmap(pack)(**inputs)
    found = search(matches, sound, model, settings)
    (final, pose, squares), inliers, settled = _refit(found.best, matches, model)

    real = beats_chance(pose, squares, inliers, matches, model)
    found = found._replace(inliers=inliers.sum(-1, dtype=jnp.int32))
    cut_short = (found.drawn >= settings.max_samples) & is_unsure(
        found, matches.size, model, settings
    )
    verdict = first_status(
        (~real | ~has_transform(final.status), Status.NO_CONSENSUS),
        (final.status == Status.COLLINEAR.value, Status.COLLINEAR),
        (cut_short | ~settled, Status.NOT_CONVERGED),
    )
    status = jnp.where(sound, verdict, status)
    inliers = jax.vmap(unpack)(inliers, matches, weights) & sound[:, None]
    transform, rmse = nan_unless(has_transform(status), (final.transform, final.rmse))
    return RobustFit(transform, inliers, rmse, status)


class _Fitted(NamedTuple):
    fit: Fit
    pose: Array  # (b, 12)
    squares: Array  # (b, n) of the residuals


def _refit(start: Array, matches: Matches, model: Model) -> tuple[_Fitted, Array, Array]:
    """Fit the inliers and choose them anew, until they stay the same.

    Returns:
        The last fit, the inliers that it was made from, and where they had settled.
    """
    State = tuple[Array, _Fitted, Array, Array]

    source, target = matches.points[:, :3].mT, matches.points[:, 3:].mT
    limit, one = matches.threshold[:, None] ** 2, jnp.ones((), start.dtype)

    def step(state: State) -> State:
        count, _, _, inliers = state
        weights = jnp.where(inliers, one if matches.weights is None else matches.weights, 0)
        fit = solve(source, target, weights, model=model)
        pose = pose_of(fit.transform).T
        squares = jax.vmap(squared_residuals)(pose, matches.points)
        chosen = select(has_transform(fit.status), squares <= limit, inliers)
        return count + 1, _Fitted(fit, pose, squares), inliers, chosen

    def moving(state: State) -> Array:
        count, _, inliers, chosen = state
        return (count == 0) | ((count < _MOST_REFITS) & jnp.any(inliers != chosen))

    squares, zero = jax.vmap(squared_residuals)(start, matches.points), jnp.zeros_like(start[:, 0])
    nothing = Similarity(zero, jnp.zeros((len(zero), 3, 3), one.dtype), start[:, :3])
    unfitted, first = _Fitted(Fit(nothing, zero, matches.size), start, squares), squares <= limit
    _, fitted, inliers, chosen = lax.while_loop(
        moving, step, (jnp.int32(0), varying_like(unfitted, start), first, first)
    )
    return fitted, inliers, jnp.all(inliers == chosen, -1)
