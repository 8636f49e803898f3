"""The differential similarity and its conformal terms, which together are Mikhail's polynomials."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import AnyArray
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.numerics.fusion import sum_together


class Weighing(NamedTuple):
    """What each point (..., n) counts for."""

    weights: Array
    bends: Array | None = None  # times (J^T r)(J^T r)^T: what a loss's curvature adds
    more: tuple[Array, ...] = ()  # further terms to sum in the same pass


class Equations(NamedTuple):
    """With an array (...,) for each entry. The step that they ask for is in the target's unit."""

    normal: Mat  # J^T W J, each row up to the diagonal
    gradient: Vec  # J^T W r, for a J that is the change of the image
    more: tuple[Array, ...]


def equally_precise(u: Vec, misfits: Vec, weighing: Weighing, model: Model) -> Equations:
    """The equations for images at u times the radius, and misfits as precise on every axis.

    They follow from 18 or 24 sums over the points, where the Jacobian's product would take 330.
    """
    weights, free = weighing.weights, list(model.free)
    wu, square = [weights * a for a in u], vec3.dot(u, u)
    moments = [weights, *wu, *(wu[i] * u[j] for i in range(3) for j in range(i + 1))]
    if model.bends:
        moments += [*(square * a for a in wu), weights * square * square]

    def entry(sums: Vec, i: int, j: int) -> Array:
        factors = _NORMAL[free[i], free[j]]
        terms = [float(factor) * total for factor, total in zip(factors, sums) if factor]
        return sum(terms[1:], terms[0]) if terms else 0 * sums[0]

    return _summed(moments, entry, pulls(u, misfits, model), weighing)


def whitened(rows: Mat, residuals: Vec, weighing: Weighing) -> Equations:
    """The equations from the rows of each point's whitened design, and its residuals."""
    columns = vec3.transpose(rows)
    weighted = [[weighing.weights * a for a in column] for column in columns]
    products = [vec3.dot(a, b) for i, a in enumerate(weighted) for b in columns[: i + 1]]
    along = [vec3.dot(column, residuals) for column in columns]
    return _summed(products, _in_triangle, along, weighing)


def pulls(u: Vec, r: Vec, model: Model) -> Vec:
    """The products of a vector r with each free one of `mikhail_terms` at u."""
    outward = vec3.dot(u, r)
    every = [*r, *vec3.cross(u, r), outward]
    if model.bends:
        square = vec3.dot(u, u)
        every += [2 * outward * a - square * b for a, b in zip(u, r)]
    return [every[k] for k in model.free]


def _summed(
    terms: Vec,
    entry: Callable[[Vec, int, int], Array],
    along: Vec,
    weighing: Weighing,
) -> Equations:
    """All sums in one pass. `entry` makes the normal matrix from the sums of the `terms`."""
    weights, bends, more = weighing
    bent = [] if bends is None else [bends * a for a in along]
    curved = [a * b for i, a in enumerate(bent) for b in along[: i + 1]]
    parts = terms, curved, [weights * a for a in along], more
    sums = iter(sum_together([term for part in parts for term in part]))
    terms, curved, gradient, rest = ([next(sums) for _ in part] for part in parts)

    def with_curvature(i: int, j: int) -> Array:
        plain = entry(terms, i, j)
        return plain + _in_triangle(curved, i, j) if curved else plain

    normal = [[with_curvature(i, j) for j in range(i + 1)] for i in range(len(along))]
    return Equations(normal, gradient, tuple(rest))


def _in_triangle(entries: Vec, row: int, column: int) -> Array:
    return entries[row * (row + 1) // 2 + column]


def mikhail_terms(u: AnyArray) -> AnyArray:
    """What each of the ten parameters adds to points u (..., 3), shape (10, ..., 3).

    The first seven are the differential similarity.
    """
    xp = jnp if holds_jax(u) else np
    axes = xp.eye(3, dtype=u.dtype).reshape(3, *(1,) * (u.ndim - 1), 3)
    along, square = xp.sum(axes * u, -1, keepdims=True), xp.sum(u * u, -1, keepdims=True)
    shifts = xp.broadcast_to(axes, (3, *u.shape))
    return xp.concatenate([shifts, xp.cross(axes, u), u[None], 2 * along * u - square * axes])


def _normal_of(sums: np.ndarray) -> np.ndarray:
    """sum J^T J of those terms, from the sums of 1, u, u u^T, |u|^2 u and |u|^4."""
    count, first, third, fourth = sums[0], sums[1:4], sums[10:13], sums[13]
    second, eye = sums[4 + np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])], np.eye(3)
    trace = np.trace(second)
    upper = np.zeros((10, 10))
    upper[:3] = np.c_[count * eye, -np.cross(eye, first), first, 2 * second - trace * eye]
    upper[3:6, 3:6], upper[3:6, 7:] = trace * eye - second, -np.cross(eye, third)
    upper[6, 6:], upper[7:, 7:] = np.r_[trace, third], fourth * eye
    return np.triu(upper) + np.triu(upper, 1).T


_NORMAL = np.stack([_normal_of(one) for one in np.eye(14)], -1)
