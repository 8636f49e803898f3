"""The least-squares fit in closed form. RANSAC and registration are built on this kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from cloudreg_kernels.closed_form.moments import (
    Moments,
    moments_about,
    pivots_of,
    sum_over_points,
    unstored_moments,
)
from cloudreg_kernels.closed_form.rotations import SOLVERS, as_best, best_yaw, stiffness_floor
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import first_status, nan_unless
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.results import Batched
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import NumpyOrJax, Similarity, Transform
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.numerics.fusion import (
    boundary,
    in_one_loop,
    stored,
    stored_change,
    stored_together,
)

_LEAST_FROM_MOMENTS = 1e-6  # of the mean square that was summed


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fit(Batched, Generic[Transform]):
    """The result of `fit`, with a value for each problem of the batch.

    Attributes:
        transform: A `Similarity`, unless the function that gave it names another map.
        rmse: Shape (...,). The weighted RMS of the residuals' lengths, in the target's units.
        status: Shape (...,). Values of `Status`, as int32.
    """

    transform: Transform
    rmse: NumpyOrJax
    status: NumpyOrJax


class _Pose(NamedTuple):
    scale: Array
    rotation: Mat
    translation: Vec
    source_mean: Vec
    target_mean: Vec


def solve(
    source: Array,
    target: Array,
    weights: Array | None = None,
    *,
    model: Model,
    method: str = "horn",
    scale: str = "least-squares",
) -> Fit:
    """Minimise sum_i w_i |s R x_i + t - y_i|^2, for use inside other kernels.

    Args:
        source: The x_i, shape (..., n, 3).
        target: The y_i, of the same shape and dtype.
        weights: The w_i, shape (..., n).
    """
    sums = unstored_moments(source, target, weights).of_model(model)
    pose, status, _ = _solved(sums, model, method, scale)
    return _result(pose, _mean_square(source, target, weights, pose, sums.total), status)


def solve_alone(source: Array, target: Array, weights: Array, model: Model, scale: str) -> Fit:
    """`solve` for one problem and no derivative.

    The loop that serves a batch has thousands of scalars, for each of which a call costs 50 ns.
    """
    sums = unstored_moments(source, target, weights).of_model(model)
    pose, status, _ = _formula(model, "horn", scale)(sums)
    return _result(pose, _mean_square(source, target, weights, pose, sums.total), status)


def solve_in_one_pass(
    read: Callable[[], tuple[Array, Array, Array | None]], model: Model, scale: str
) -> Fit:
    """`solve` for float64 and no derivative, which reads the points again only if it must.

    The moments give `rmse` to nine digits or more while it exceeds about a thousandth of the
    spread. If any problem fits better than that, the batch gets the pass over its residuals.

    Args:
        read: Gives the source, the target and the weights. Arrays in their place would be copied
            for the second pass, needed or not.
    """
    pivots = pivots_of(*read())
    sums, around = moments_about(pivots, *read()).of_model(model), pivots[1]
    pose, status, rough, total = in_one_loop(_with_mean_square(model, scale), sums, around)

    def exact() -> Array:
        return jnp.where(rough < 0, _mean_square(*read(), pose, total), rough)

    return _result(pose, lax.cond((rough < 0).any(), exact, lambda: rough), status)


@cache
def _with_mean_square(model: Model, scale: str) -> Callable[..., tuple[_Pose, Array, Array, Array]]:
    def formula(sums: Moments, around: Vec) -> tuple[_Pose, Array, Array, Array]:
        """The mean square is -1 where too much cancels of the sums, taken `around` that point."""
        pose, status, _ = _formula(model, "horn", scale)(sums)
        along = pose.scale * sums.source_spread - 2 * vec3.inner(pose.rotation, sums.cross)
        rough, arm = (
            sums.target_spread + pose.scale * along,
            vec3.subtract(sums.target_mean, around),
        )
        is_poor = rough < _LEAST_FROM_MOMENTS * (sums.target_spread + vec3.dot(arm, arm))
        return pose, status, jnp.where(is_poor, -1, rough), sums.total

    return formula


def _result(pose: _Pose, mean_square: Array, status: Array) -> Fit:
    scale, rotation, translation = boundary(pose[:3])
    transform = Similarity(scale, vec3.join_matrix(rotation), vec3.join(translation))
    return Fit(transform, vec3.safe_sqrt(mean_square), status)


def _mean_square(
    source: Array, target: Array, weights: Array | None, pose: _Pose, total: Array
) -> Array:
    """From the residuals themselves: the moments would give only half the digits of a good fit."""
    means = pose.source_mean, pose.target_mean
    linear = [[pose.scale * entry for entry in row] for row in pose.rotation]
    along = sum_over_points(_squared_residuals, (source, target), means, weights, linear)
    return (along[0] + along[1] + along[2]) / total


def _squared_residuals(x: Vec, y: Vec, w: Array | None, linear: Mat) -> list[Array]:
    r = [a - row[0] * x[0] - row[1] * x[1] - row[2] * x[2] for a, row in zip(y, linear)]
    return [(a if w is None else w * a) * a for a in r]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _solved(sums: Moments, model: Model, method: str, scale: str) -> tuple[_Pose, Array, Array]:
    """The pose, NaN where there is none; its status; and the stiffness of its rotation."""
    formula = _formula(model, method, scale)
    if model.tilts and method == "umeyama":  # LAPACK cannot be called from within a loop
        return formula(stored_together(sums))
    return in_one_loop(formula, sums)


@cache
def _formula(model: Model, method: str, scale: str) -> Callable[..., tuple[_Pose, Array, Array]]:
    best_rotation = SOLVERS[method] if model.tilts else partial(_level_rotation, model=model)

    def formula(sums: Moments) -> tuple[_Pose, Array, Array]:
        m = _correlations(sums)
        rotation, stiffness = best_rotation(m)
        status = _status(sums, stiffness, vec3.inner(rotation, m), model, scale)
        pose = _pose(sums, rotation, model, scale)
        return nan_unless(has_transform(status), pose), status, stiffness

    return formula


@_solved.defjvp
def _solved_jvp(
    model: Model, method: str, scale: str, primals: tuple[Moments], tangents: tuple[Moments]
) -> tuple[Any, Any]:
    sums = stored_together(*primals)
    pose, status, stiffness = _solved(sums, model, method, scale)

    def follow(sums: Moments) -> _Pose:
        m = stored(_correlations(sums))
        if model.tilts:
            return _pose(sums, as_best(pose.rotation, stiffness, m), model, scale)
        return _pose(sums, _level_rotation(m, model)[0], model, scale)

    fixed = zero_from_primal((status, stiffness))
    change = jax.jvp(follow, (sums,), stored_change(tangents))[1]
    return (pose, status, stiffness), (change, *fixed)


def _correlations(sums: Moments) -> Mat:
    """The cross-covariance over both radii, so that its singular values sum to at most 1."""
    unit = 1 / (jnp.sqrt(sums.source_spread) * jnp.sqrt(sums.target_spread))
    return [[entry * unit for entry in row] for row in sums.cross]


def _level_rotation(m: Mat, model: Model) -> tuple[Mat, Array]:
    if model.turns:
        return best_yaw(m)
    one = jnp.ones_like(m[0][0])
    return [[one * float(i == j) for j in range(3)] for i in range(3)], one


def _pose(sums: Moments, rotation: Mat, model: Model, scale: str) -> _Pose:
    if not model.scales:
        factor = jnp.ones_like(sums.total)
    elif scale == "symmetric":
        factor = jnp.sqrt(sums.target_spread) / jnp.sqrt(sums.source_spread)
    else:
        factor = vec3.inner(rotation, sums.cross) / sums.source_spread
    moved = [factor * a for a in vec3.times(rotation, sums.source_mean)]
    translation = vec3.subtract(sums.target_mean, moved)
    return _Pose(factor, rotation, translation, sums.source_mean, sums.target_mean)


def _status(sums: Moments, stiffness: Array, correlation: Array, model: Model, scale: str) -> Array:
    status = input_status(sums, model)
    if not model.turns:
        return status
    cases = [(_leaves_rotation_free(sums, stiffness, correlation), Status.COLLINEAR)]
    if model.scales and scale != "symmetric":
        cases.insert(0, (correlation <= stiffness_floor(stiffness.dtype), Status.SINGULAR))
    sound = status == Status.OK.value
    return first_status(*((sound & holds, why) for holds, why in cases), otherwise=status)


def input_status(sums: Moments, model: Model) -> Array:
    """The failures that show before any rotation is sought."""
    cases = [
        (sums.count < model.min_points, Status.TOO_FEW_POINTS),
        (~jnp.isfinite(sums.source_spread + sums.target_spread), Status.NOT_FINITE),
    ]
    if model.turns:
        source_noise, target_noise = _rounding_squared(sums)
        coincident = (sums.source_spread <= source_noise) | (sums.target_spread <= target_noise)
        cases.append((coincident, Status.COINCIDENT))
    return first_status(*cases)


def _rounding_squared(sums: Moments) -> tuple[Array, Array]:
    """The square of what the coordinates themselves may be off by, in each system."""
    eps = 2 * float(jnp.finfo(sums.total.dtype).eps)
    x, y = ([eps * a for a in mean] for mean in (sums.source_mean, sums.target_mean))
    return vec3.dot(x, x), vec3.dot(y, y)


def _leaves_rotation_free(sums: Moments, stiffness: Array, correlation: Array) -> Array:
    """Whether rounding could explain the stiffness.

    A line far from the origin is rounded into a narrow band. Its stiffness is then up to that
    band's width times the width of the other set, both as shares of the radius.
    """
    source_noise, target_noise = _rounding_squared(sums)
    band_squared = source_noise / sums.source_spread + target_noise / sums.target_spread
    width_squared = jnp.abs(1 - correlation * correlation) + jnp.abs(stiffness)
    floor = stiffness_floor(stiffness.dtype)
    return stiffness <= floor + jnp.sqrt(band_squared * width_squared)
