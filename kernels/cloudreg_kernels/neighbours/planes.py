"""The least-squares plane through each point's neighbours."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.numerics.eigen import smallest_eigenvector
from cloudreg_kernels.numerics.fusion import in_one_loop, sum_together, where

_UPPER = [(i, j) for i in range(3) for j in range(i, 3)]


class Planes(NamedTuple):
    """With an array (...,) for each number. Only the normal has a derivative."""

    normal: Vec  # of any sign; zero where the neighbours are a point or a line, to rounding
    middle: Vec  # of the neighbours, from the point
    size: Array  # the number of neighbours
    spread: Array  # the sum of their squared distances from the middle
    flatness: Array  # the share of that which is off the plane
    breadth: Array  # about the share which is across their longest direction, if that is small


def planes_through(offsets: Vec, inside: Array) -> Planes:
    """Those through the neighbours (..., k) that are `inside`, given as offsets from the point."""
    x = [jnp.where(inside, a, 0) for a in offsets]
    return _planes(sum_together([inside.astype(x[0].dtype), *x, *(x[i] * x[j] for i, j in _UPPER)]))


@jax.custom_jvp
def _planes(sums: Vec) -> Planes:
    return in_one_loop(_plane, sums)


def _scatter(sums: Vec) -> tuple[Mat, Vec, Array]:
    middle = [total / jnp.maximum(sums[0], 1) for total in sums[1:4]]
    upper = {(i, j): total - sums[1 + i] * middle[j] for (i, j), total in zip(_UPPER, sums[4:])}
    spread = upper[0, 0] + upper[1, 1] + upper[2, 2]
    unit = 1 / lax.stop_gradient(jnp.where(spread > 0, spread, 1))
    return (
        [[upper[min(i, j), max(i, j)] * unit for j in range(3)] for i in range(3)],
        middle,
        spread,
    )


def _plane(sums: Vec) -> Planes:
    scatter, middle, spread = _scatter(sums)
    normal = smallest_eigenvector(scatter)
    flatness = jnp.maximum(vec3.dot(normal, vec3.times(scatter, normal)), 0)
    minors = vec3.cofactors(scatter)
    breadth = minors[0][0] + minors[1][1] + minors[2][2]
    is_plane = breadth > 64 * float(jnp.finfo(spread.dtype).eps)
    normal = where(is_plane, normal, [jnp.zeros_like(spread)] * 3)
    return Planes(normal, middle, sums[0], spread, flatness, breadth)


@_planes.defjvp
def _planes_jvp(primals: tuple[Vec], tangents: tuple[Vec]) -> tuple[Planes, Planes]:
    """From C n = l n follows (C - l + n n^T) dn = -(1 - n n^T) dC n."""
    found = _planes(*primals)
    scatter, change = jax.jvp(lambda sums: _scatter(sums)[0], primals, tangents)
    n = found.normal
    pull = vec3.times(change, n)
    pull = [a * vec3.dot(n, pull) - b for a, b in zip(n, pull)]
    stiffness = [[entry + a * b for entry, b in zip(row, n)] for row, a in zip(scatter, n)]
    # Where no direction is the thinnest, the ridge keeps the derivative finite.
    ridge = jnp.where(vec3.dot(n, n) > 0, 16 * jnp.finfo(n[0].dtype).eps - found.flatness, 1)
    turn = vec3.solve(vec3.add_diagonal(stiffness, ridge), pull)
    return found, jax.tree.map(jnp.zeros_like, found)._replace(normal=turn)
