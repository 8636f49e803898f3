"""What the classical methods take and give, and the 3x3 algebra that they share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.closed_form.moments import centred
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import matmul


class PointSets(NamedTuple):
    """One problem, with each set about its centroid and divided by its RMS radius."""

    x: Array  # (n, 3), the source
    y: Array  # (n, 3), the target
    weights: Array  # (n,), summing to 1
    source_mean: Array
    target_mean: Array
    source_radius: Array
    target_radius: Array

    @classmethod
    def of(cls, source: Array, target: Array, weights: Array) -> "PointSets":
        x, y, source_mean, target_mean, sums = centred(source, target, weights)
        radii = jnp.sqrt(sums.source_spread), jnp.sqrt(sums.target_spread)
        share = weights / sums.total
        return cls(x / radii[0], y / radii[1], share, source_mean, target_mean, *radii)

    def products(self, a: Array, b: Array) -> Array:
        """The weighted sum of outer products, sum_i w_i a_i b_i^T."""
        return matmul((self.weights[:, None] * a).T, b)

    def triangles(self) -> tuple[Array, Array]:
        """The first three points of positive weight, (3, 3), in each system."""
        counted = self.weights > 0
        chosen = counted & (
            jnp.cumsum(counted, dtype=jnp.int32) - 1 == jnp.arange(3, dtype=jnp.int32)[:, None]
        )
        picks = chosen.astype(self.x.dtype)
        return matmul(picks, self.x), matmul(picks, self.y)


class Answer(NamedTuple):
    """A method's result, in the units of `PointSets`.

    What it leaves open comes from least squares.
    """

    rotation: Array
    regular: Array  # False where the method's own equations are singular
    scale: Array | None = None
    anchor: tuple[Array, Array] | None = None  # a point that is fitted exactly, in both systems
    converged: Array | bool = True


def rounding_floor(like: Array) -> float:
    """The least safe divisor. A smaller one would leave fewer than half of the digits."""
    return float(jnp.finfo(like.dtype).eps) ** 0.45


def cofactors(m: Array) -> Array:
    return vec3.join_matrix(vec3.cofactors(vec3.split_matrix(m)))


def determinant(m: Array) -> Array:
    return jnp.sum(m[0] * jnp.cross(m[1], m[2]))


def inverse(m: Array) -> Array:
    return cofactors(m).T / determinant(m)


def axial(m: Array) -> Array:
    """The vector w for which m - m^T is the cross product by w."""
    return jnp.stack([m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]])


def unit(v: Array) -> Array:
    return v / jnp.sqrt(jnp.sum(v * v))
