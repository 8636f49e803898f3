"""Weighted centroids and second moments of two point sets, in one pass over them."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.numerics.fusion import (
    boundary,
    columns_less,
    entries,
    stored_change,
    stored_together,
    sum_together,
)

# Sums over so few points are written out, which leaves the batch as the loop that vectorises.
_UNROLLED = 8
_Terms = Callable[[Vec, Vec, Array | None, Any], list[Array]]


class Moments(NamedTuple):
    """Weighted means over the points; each array has the shape of the batch."""

    count: Array  # type: ignore[assignment]  # points of positive weight
    total: Array  # sum of the weights; NaN if one is negative
    source_mean: Vec
    target_mean: Vec
    cross: Mat  # mean of (y - target_mean) (x - source_mean)^T
    source_spread: Array  # mean of |x - source_mean|^2
    target_spread: Array

    def of_model(self, model: Model) -> "Moments":
        """The same about the origin, if the model has no shift."""
        if model.shifts:
            return self
        x, y, zero = self.source_mean, self.target_mean, [jnp.zeros_like(self.total)] * 3
        return self._replace(
            source_mean=zero,
            target_mean=zero,
            cross=[[entry + b * a for entry, a in zip(row, x)] for row, b in zip(self.cross, y)],
            source_spread=self.source_spread + vec3.dot(x, x),
            target_spread=self.target_spread + vec3.dot(y, y),
        )


def moments(source: Array, target: Array, weights: Array | None) -> Moments:
    """Moments of points (..., n, 3) with weights (..., n)."""
    return stored_together(unstored_moments(source, target, weights))


def unstored_moments(source: Array, target: Array, weights: Array | None) -> Moments:
    """`moments` for a caller that reads them all in one loop."""
    return moments_about(pivots_of(source, target, weights), source, target, weights)


def pivots_of(source: Array, target: Array, weights: Array | None) -> list[Vec]:
    """The `pivot` of each set."""
    pivots = [pivot(points, weights) for points in (source, target)]
    # Read from far apart, they would keep the loops that use them from vectorising.
    return stored_together(pivots) if source.shape[-2] > _UNROLLED else pivots


def moments_about(
    pivots: list[Vec], source: Array, target: Array, weights: Array | None
) -> Moments:
    """`unstored_moments`, from sums about the two pivots.

    A pivot lies within sqrt(n) radii of the centroid wherever the origin is, so geocentric
    coordinates lose nothing to cancellation.
    """
    source_pivot, target_pivot = pivots
    sums = sum_over_points(_terms, (source, target), pivots, weights, None)
    if weights is None:
        count = total = jnp.full_like(sums[0], source.shape[-2])
    else:
        *sums, count, total = sums
    share = 1 / total
    means = [value * share for value in sums]
    mx, my = means[0:3], means[3:6]
    return Moments(
        count=count,
        total=total,
        source_mean=[a + b for a, b in zip(mx, source_pivot)],
        target_mean=[a + b for a, b in zip(my, target_pivot)],
        cross=[[means[6 + 3 * i + j] - my[i] * mx[j] for j in range(3)] for i in range(3)],
        source_spread=means[15] + means[16] + means[17] - vec3.dot(mx, mx),
        target_spread=means[18] + means[19] + means[20] - vec3.dot(my, my),
    )


def _terms(x: Vec, y: Vec, w: Array | None, _: None) -> list[Array]:
    both = [*x, *y]
    weighted = both if w is None else [w * a for a in both]
    # A sum for each square makes every step of the loop one multiply-add.
    squares = [a * b for a, b in zip(weighted, both)]
    counts = [] if w is None else [(w != 0).astype(w.dtype), jnp.where(w < 0, jnp.nan, w)]
    return [*weighted, *(a * b for a in weighted[3:] for b in x), *squares, *counts]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_over_points(
    terms: _Terms, sets: Sequence[Array], origins: Sequence[Vec], weights: Array | None, shared: Any
) -> list[Array]:
    """The sums of `terms(x, y, w, shared)`, for the offsets of both sets from their origins."""
    n = sets[0].shape[-2]
    if n > _UNROLLED:
        return _in_a_loop(terms, sets, origins, weights, shared)

    @jax.jit
    def of_point(both: Sequence[Vec], w: Array | None, origins: Sequence[Vec], shared: Any) -> Any:
        x, y = (_finite(vec3.subtract(*own), w) for own in zip(both, origins))
        return terms(x, y, w, shared)

    x, y = (entries(points, 2) for points in sets)
    each = (
        of_point((x[3 * i : 3 * i + 3], y[3 * i : 3 * i + 3]), w, origins, shared)
        for i, w in enumerate([None] * n if weights is None else entries(weights, 1))
    )
    sums = [reduce(lax.add, column) for column in zip(*each)]
    # With 384 bytes of points, a GPU's compiler may cut the formula itself, at a far worse place.
    return boundary(sums) if n * sets[0].dtype.itemsize >= 64 else sums


@sum_over_points.defjvp
def _sum_over_points_jvp(terms: _Terms, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate the looped form, since the unrolled one would take far longer to compile."""
    again = boundary(primals[0]), *primals[1:]  # so that the offsets are not kept in between
    changes = jax.jvp(partial(_in_a_loop, terms), again, tangents)[1]
    return _in_a_loop(terms, *primals), stored_change(changes)


def _in_a_loop(
    terms: _Terms, sets: Sequence[Array], origins: Sequence[Vec], weights: Array | None, shared: Any
) -> list[Array]:
    x, y = (offsets(points, origin, weights) for points, origin in zip(sets, origins))
    return sum_together(terms(x, y, weights, vec3.for_points(shared)))


def centred(
    source: Array, target: Array, weights: Array
) -> tuple[Array, Array, Array, Array, Moments]:
    """Both sets (..., n, 3) about their centroids, the two centroids (..., 3), and the moments."""
    sums = moments(source, target, weights)
    x = vec3.join(offsets(source, sums.source_mean, weights))
    y = vec3.join(offsets(target, sums.target_mean, weights))
    return x, y, vec3.join(sums.source_mean), vec3.join(sums.target_mean), sums


def pivot(points: Array, weights: Array | None) -> Vec:
    """The point of most weight, or the middle of a few of equal weight.

    Results do not depend on it, so it has no derivative.
    """
    points = lax.stop_gradient(points)
    if weights is None and points.shape[-2] > _UNROLLED:
        a, b, c, d = (points[..., k, :] for k in range(4))
        return vec3.split(boundary(((a + b) + (c + d)) / 4))
    if weights is not None:
        index = lax.argmax(weights, weights.ndim - 1, jnp.int32)[..., None, None]
        points = jnp.take_along_axis(points, index, -2, mode="promise_in_bounds")
    return entries(points, 2)[:3]


def offsets(points: Array, origin: Vec, weights: Array | None) -> Vec:
    """points - origin, with zero for a coordinate that is not finite and has no weight."""
    return _finite(columns_less(points, origin), weights)


def _finite(points: Vec, weights: Array | None) -> Vec:
    if weights is None:
        return points
    return [jnp.where((weights != 0) | jnp.isfinite(a), a, 0) for a in points]
