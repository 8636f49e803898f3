"""Robust losses of a residual's length, and a width for them that comes from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from cloudreg_kernels.core.errors import check_choice
from cloudreg_kernels.core.sharding import varying_like

_MOST_COUNTED = 32  # squares that are ranked by comparing each with all


@dataclass(frozen=True)
class Loss:
    """A function of z = (length / width)^2 that equals z near zero."""

    cost: Callable[[Array], Array]
    weight: Callable[[Array], Array]  # its derivative
    slope: Callable[[Array, Array], Array]  # the derivative of that, given z and the weight
    # The width, in standard deviations, that keeps 95% of the efficiency of least squares for
    # normal errors in three dimensions.
    tuning: float
    is_convex: bool = False  # in the length


def _huber_cost(z: Array) -> Array:
    return jnp.where(z < 1, z, 2 * z * _huber_weight(z) - 1)


def _huber_weight(z: Array) -> Array:
    return jnp.sqrt(1 / jnp.maximum(z, 1))  # as 1 / sqrt, it would not vectorise


def _tukey_cost(z: Array) -> Array:
    z = jnp.minimum(z, 1)
    return z * (1 - z + z * z / 3)


def _huber_slope(z: Array, weight: Array) -> Array:
    return jnp.where(z < 1, 0, weight * weight * weight / -2)


SQUARED = Loss(lambda z: z, jnp.ones_like, lambda z, _: 0 * z, 1.0, is_convex=True)
LOSSES = {
    "squared": SQUARED,
    "huber": Loss(_huber_cost, _huber_weight, _huber_slope, 1.628, is_convex=True),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z), lambda _, w: -w * w, 2.666),
    "tukey": Loss(
        _tukey_cost,
        lambda z: jnp.maximum(1 - z, 0) ** 2,
        lambda z, _: jnp.minimum(2 * z - 2, 0),
        5.490,
    ),
    "geman-mcclure": Loss(
        lambda z: z / (1 + z), lambda z: 1 / (1 + z) ** 2, lambda z, w: -2 * w / (1 + z), 4.337
    ),
}


def loss_named(name: str) -> Loss:
    check_choice("loss", name, LOSSES)
    return LOSSES[name]


def majority_bound(squares: Array, counted: Array, min_points: int) -> tuple[Array, Array]:
    """The h-th smallest of the n counted squares (..., n), and h = (n + min_points + 1) // 2.

    With the plain median, a fit through the few points that it can meet exactly would look best.
    Both results have the shape (..., 1).
    """
    n = jnp.sum(counted, -1, jnp.int32, keepdims=True)
    rank = jnp.minimum((n + min_points + 1) // 2, n)
    squares = jnp.where(counted, squares, jnp.inf)
    if squares.shape[-1] <= _MOST_COUNTED:
        fixed = lax.stop_gradient(squares)
        each = (fixed[..., k, None] <= fixed for k in range(fixed.shape[-1]))
        ranks = sum(no_larger.astype(fixed.dtype) for no_larger in each)
        return jnp.min(
            jnp.where(ranks >= rank.astype(fixed.dtype), squares, jnp.inf), -1, keepdims=True
        ), rank
    # Bisect the bits, which sort as floats do that are not negative. XLA's sort is slow on a CPU.
    width = 8 * squares.dtype.itemsize
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(squares)), f"int{width}")

    def is_open(state: Any) -> Array:
        _, bit, below, upto = state
        return (bit > 0) & jnp.any(upto - below > 1)

    def settle_bit(state: Any) -> Any:
        known, bit, below, upto = state
        count = jnp.sum(bits < known + bit, -1, jnp.int32, keepdims=True)
        is_set = count < rank
        below, upto = jnp.where(is_set, count, below), jnp.where(is_set, upto, count)
        return jnp.where(is_set, known + bit, known), bit >> 1, below, upto

    # It ends as soon as one square is left between the bounds, which takes a third of the bits.
    first = jnp.zeros(n.shape, bits.dtype), jnp.asarray(1 << width - 2, bits.dtype), 0 * n, n + 1
    least = lax.while_loop(is_open, settle_bit, varying_like(first, bits))[0]
    return jnp.min(jnp.where(bits >= least, squares, jnp.inf), -1, keepdims=True), rank


def robust_variance(
    squares: Array, counted: Array, min_points: int, unknowns: int, axes: int
) -> Array:
    """The variance (..., 1) of one coordinate, from the squared lengths (..., n) of residuals."""
    bound, rank = majority_bound(squares, counted, min_points)
    n = jnp.sum(counted, -1, keepdims=True).astype(squares.dtype)
    share = rank.astype(n.dtype) / (n + 1)
    # Chi-square's quantile. With three degrees of freedom it is Wilson and Hilferty's.
    quantile = (
        ndtri((1 + share) / 2) ** 2
        if axes == 1
        else 3 * (25 / 27 + ndtri(share) * (2 / 27) ** 0.5) ** 3
    )
    return bound / quantile * axes * n / jnp.maximum(axes * n - unknowns, 1)
