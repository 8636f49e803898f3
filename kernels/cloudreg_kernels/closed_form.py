"""The least-squares fit in closed form. RANSAC and registration are built on this kernel."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import vec3
from cloudreg_kernels.batching import first_status, nan_unless
from cloudreg_kernels.fusion import stored, sum_together
from cloudreg_kernels.models import Model
from cloudreg_kernels.moments import Moments, moments, offsets
from cloudreg_kernels.rotations import best_rotation, best_yaw, stiffness_floor
from cloudreg_kernels.status import Status, has_transform
from cloudreg_kernels.transforms import AnyArray, Similarity
from cloudreg_kernels.vec3 import Mat


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fit:
    transform: Any  # a Similarity, unless the function that gives it names another map
    rmse: AnyArray  # (...,), weighted RMS of the residuals' lengths, in the target's units
    status: AnyArray  # (...,), int32 values of Status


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
    sums = moments(source, target, weights)
    status = input_status(sums, model)
    one = jnp.ones_like(sums.total)
    factor = one
    rotation: Mat = [[one * float(i == j) for j in range(3)] for i in range(3)]

    if model.turns:
        source_radius, target_radius = jnp.sqrt(sums.source_spread), jnp.sqrt(sums.target_spread)
        unit = stored(1 / (source_radius * target_radius))
        m = stored([[entry * unit for entry in row] for row in sums.cross])
        rotation, stiffness = best_rotation(m, method) if model.tilts else best_yaw(m)
        correlation = stored(vec3.inner(rotation, m))
        cases = [(_leaves_rotation_free(sums, stiffness, correlation), Status.COLLINEAR)]
        if model.scales and scale == "symmetric":
            factor = target_radius / source_radius
        elif model.scales:
            factor = correlation * target_radius / source_radius
            cases.insert(0, (correlation <= stiffness_floor(one.dtype), Status.SINGULAR))
        sound = status == Status.OK.value
        status = first_status(*((sound & holds, why) for holds, why in cases), otherwise=status)

    gate = stored(nan_unless(has_transform(status), one))
    factor = stored(factor * gate)
    linear = [[factor * entry for entry in row] for row in rotation]
    translation = stored(vec3.subtract(sums.target_mean, vec3.times(linear, sums.source_mean)))
    rotation = [[gate * entry for entry in row] for row in rotation]

    # From the residuals themselves: the moments would give only half the digits of a good fit.
    x, y = offsets(source, sums.source_mean, weights), offsets(target, sums.target_mean, weights)
    r = vec3.subtract(y, vec3.times([[entry[..., None] for entry in row] for row in linear], x))
    squares = sum_together([(a if weights is None else weights * a) * a for a in r])
    rmse = vec3.safe_sqrt((squares[0] + squares[1] + squares[2]) / sums.total)
    return Fit(Similarity(factor, vec3.join_matrix(rotation), vec3.join(translation)), rmse, status)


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
