"""Three-vectors and 3x3 matrices held as one array per component.

With the batch as the only axis, every operation is element-wise: it fills the SIMD lanes of a
CPU, and a GPU cannot hand it to a matrix unit of lower precision.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Vec = Sequence[Array]
Mat = Sequence[Vec]  # rows


def split(vectors: Array) -> Vec:
    return [vectors[..., i] for i in range(3)]


def split_matrix(matrices: Array) -> Mat:
    return [split(matrices[..., i, :]) for i in range(3)]


def join(v: Vec) -> Array:
    return jnp.stack(list(v), axis=-1)


def join_matrix(m: Mat) -> Array:
    return join([entry for row in m for entry in row]).reshape(*m[0][0].shape, 3, 3)


def for_points(values: Any) -> Any:
    """A pytree of arrays (...,), to broadcast against points (..., n)."""
    return jax.tree.map(lambda array: lax.expand_dims(array, [array.ndim]), values)


def add(a: Vec, b: Vec) -> Vec:
    return [p + q for p, q in zip(a, b)]


def subtract(a: Vec, b: Vec) -> Vec:
    return [p - q for p, q in zip(a, b)]


def dot(a: Vec, b: Vec) -> Array:
    """Of any length."""
    return reduce(operator.add, map(operator.mul, a, b))


def cross(a: Vec, b: Vec) -> Vec:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def times(m: Mat, v: Vec) -> Vec:
    return [dot(row, v) for row in m]


def product(a: Mat, b: Mat) -> Mat:
    return [times(transpose(b), row) for row in a]


def quaternion_matrix(w: Array | float, v: Vec) -> Mat:
    """The rotation of a quaternion of any length, with the scalar part w."""
    factor = 2 / (w * w + dot(v, v))
    (x, y, z), (a, b, c) = v, [factor * entry for entry in v]
    return [
        [1 - (b * y + c * z), a * y - w * c, a * z + w * b],
        [a * y + w * c, 1 - (a * x + c * z), b * z - w * a],
        [a * z - w * b, b * z + w * a, 1 - (a * x + b * y)],
    ]


def inner(a: Mat, b: Mat) -> Array:
    """The Frobenius product of two matrices, trace(a^T b)."""
    return dot(a[0], b[0]) + dot(a[1], b[1]) + dot(a[2], b[2])


def transpose(m: Mat) -> Mat:
    return list(zip(*m))


def add_diagonal(m: Mat, value: Array) -> Mat:
    return [[m[i][j] + value if i == j else m[i][j] for j in range(3)] for i in range(3)]


def cofactors(m: Mat) -> Mat:
    return [cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])]


def solve(m: Mat, v: Vec) -> Vec:
    """m^-1 v, by Cramer's rule."""
    minors = cofactors(m)
    determinant = dot(m[0], minors[0])
    return [entry / determinant for entry in times(transpose(minors), v)]


def complete_basis(n: Vec) -> tuple[Vec, Vec]:
    """Two unit vectors that make a right-handed frame with the unit vector n, for every n."""
    one = jnp.ones_like(n[2])
    sign = jnp.where(n[2] < 0, -one, one)
    a = -1 / (sign + n[2])
    b = n[0] * n[1] * a
    return [1 + sign * n[0] * n[0] * a, sign * b, -sign * n[0]], [b, sign + n[1] * n[1] * a, -n[1]]


def squared_lengths(vectors: Array) -> Array:
    """The squared lengths along a short last axis.

    A reduction would be ten times slower on a CPU.
    """
    squares = [vectors[..., i] * vectors[..., i] for i in range(vectors.shape[-1])]
    return sum(squares[1:], squares[0])


def unit_or_zero(v: Vec) -> Vec:
    """The vector at a length of 1; zero if it has none or is not finite, with no derivative."""
    is_sound = (dot(v, v) > 0) & (dot(v, v) < jnp.inf)
    v = [jnp.where(is_sound, a, 0) for a in v]
    return [a / jnp.sqrt(jnp.where(is_sound, dot(v, v), 1)) for a in v]


def safe_sqrt(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))
