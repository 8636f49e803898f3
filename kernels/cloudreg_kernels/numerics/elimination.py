"""Small normal equations, with the batch as the last axes so that the arithmetic vectorises.

An unknown whose pivot vanishes is held at zero. LAPACK is avoided on purpose: on a CPU, two batched
calls at once can wait on each other's threads for ever.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core.vec3 import Mat, Vec


def solve(lower: Mat, values: Vec, stretch: Array | float = 1.0) -> Vec:
    """The solution, by Cholesky's method without roots, written out for `fusion.in_one_loop`.

    Args:
        lower: The rows of the matrix, each up to the diagonal.
        stretch: A factor for the diagonal.
    """
    rows = [[*row[:-1], row[-1] * stretch] for row in lower]
    sizes, x = [lax.abs(row[-1]) for row in rows], list(values)
    mean = sum(sizes[1:], sizes[0]) / len(sizes)
    for k, size in enumerate(sizes):
        inverse = jnp.where(lax.abs(rows[k][k]) > _floor(size, mean), 1 / rows[k][k], 0)
        column = {i: rows[i][k] for i in range(k + 1, len(rows))}
        for i, entry in column.items():
            rows[i][k] = factor = lax.mul(entry, inverse)
            x[i] = lax.sub(x[i], lax.mul(factor, x[k]))
            for j in range(k + 1, i + 1):
                rows[i][j] = lax.sub(rows[i][j], lax.mul(factor, column[j]))
        x[k] = lax.mul(x[k], inverse)
    for k in reversed(range(len(rows))):
        for j in range(k):
            x[j] = lax.sub(x[j], lax.mul(rows[k][j], x[k]))
    return x


def whole(lower: Mat) -> Array:
    """The symmetric matrices (k, k, b) with these rows of arrays (b,) up to the diagonal."""
    k = len(lower)
    entries = [lower[max(i, j)][min(i, j)] for i in range(k) for j in range(k)]
    return lax.concatenate(entries, 0).reshape(k, k, -1)


def invert(normal: Array) -> tuple[Array, Array]:
    """The inverse of each normal matrix (k, k, ...), and whether it is regular."""
    flat = lax.stop_gradient(normal).reshape(-1, *normal.shape[2:])
    sizes = jnp.abs(lax.slice_in_dim(flat, 0, None, len(normal) + 1))
    floors = _floor(sizes, sum(sizes[1:], sizes[0]) / len(sizes))
    numbers = np.arange(len(normal), dtype=np.int32)

    def eliminate(a: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        k, floor = step
        row, column = (lax.dynamic_index_in_dim(a, k, axis, False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 0, False)
        regular = jnp.abs(pivot) > floor
        inverse = jnp.where(regular, 1 / jnp.where(regular, pivot, 1), 0)
        here = (numbers == k).reshape(-1, *[1] * pivot.ndim)
        row, column = jnp.where(here, 1, row) * inverse, jnp.where(here, -1, column)
        return jnp.where(here[:, None] | here, 0, a) - column[:, None] * row, regular

    result, regular = lax.scan(eliminate, normal, (jnp.asarray(numbers), floors))
    return result, regular.all(0)


def _floor(size: Array, mean: Array) -> Array:
    """The pivot that rounding can leave, given its diagonal entry and the mean of all."""
    return 16 * float(jnp.finfo(size.dtype).eps) * (4 * size + mean)
