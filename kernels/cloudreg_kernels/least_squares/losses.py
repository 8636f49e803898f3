"""Robust losses of a residual's length, and a width for them that comes from the data."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from cloudreg_kernels.core.errors import check_choice


@dataclass(frozen=True)
class Loss:
    """A function of z = (length / width)^2 that equals z near zero."""

    cost: Callable[[Array], Array]
    weight: Callable[[Array], Array]  # its derivative
    # The width, in standard deviations, that keeps 95% of the efficiency of least squares for
    # normal errors in three dimensions.
    tuning: float


def _huber_cost(z: Array) -> Array:
    return jnp.where(z < 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1)


def _tukey_cost(z: Array) -> Array:
    z = jnp.minimum(z, 1)
    return z * (1 - z + z * z / 3)


SQUARED = Loss(lambda z: z, jnp.ones_like, 1.0)
LOSSES = {
    "squared": SQUARED,
    "huber": Loss(_huber_cost, lambda z: 1 / jnp.sqrt(jnp.maximum(z, 1)), 1.628),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z), 2.666),
    "tukey": Loss(_tukey_cost, lambda z: jnp.maximum(1 - z, 0) ** 2, 5.490),
    "geman-mcclure": Loss(lambda z: z / (1 + z), lambda z: 1 / (1 + z) ** 2, 4.337),
}


def loss_named(name: str) -> Loss:
    check_choice("loss", name, LOSSES)
    return LOSSES[name]


def majority_bound(squares: Array, counted: Array, min_points: int) -> tuple[Array, Array]:
    """The h-th smallest of the n counted squares (n,), and h = (n + min_points + 1) // 2.

    With the plain median, a fit through the few points that it can meet exactly would look best.
    """
    n = jnp.sum(counted, dtype=jnp.int32)
    rank = jnp.minimum((n + min_points + 1) // 2, n)
    squares = jnp.where(counted, squares, jnp.inf)
    # Bisect the bits, which sort as floats do that are not negative. XLA's sort is slow on a CPU.
    width = 8 * squares.dtype.itemsize
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(squares)), f"int{width}")

    def settle_bit(known: Array, bit: Array) -> tuple[Array, None]:
        return jnp.where(
            jnp.sum(bits < known + bit, dtype=rank.dtype) < rank, known + bit, known
        ), None

    powers = 1 << np.arange(width - 1, dtype=bits.dtype)[::-1]
    bound, _ = lax.scan(settle_bit, jnp.zeros((), bits.dtype), powers)
    return squares[jnp.argmax(bits == bound)], rank


def robust_variance(squares: Array, counted: Array, min_points: int, unknowns: int) -> Array:
    """The variance of one coordinate, from the squared lengths (n,) of 3D residuals."""
    bound, rank = majority_bound(squares, counted, min_points)
    n = jnp.sum(counted).astype(squares.dtype)
    # Wilson and Hilferty's quantile of chi-square with three degrees of freedom.
    quantile = 3 * (25 / 27 + ndtri(rank.astype(n.dtype) / (n + 1)) * (2 / 27) ** 0.5) ** 3
    return bound / quantile * 3 * n / jnp.maximum(3 * n - unknowns, 1)
