"""Weighted centroids and second moments of two point sets, in one pass over them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels import vec3
from cloudreg_kernels.fusion import stored, sum_together
from cloudreg_kernels.vec3 import Mat, Vec


class Moments(NamedTuple):
    """Weighted means over the points; each array has the shape of the batch."""

    count: Array  # type: ignore[assignment]  # points of positive weight
    total: Array  # sum of the weights; NaN if one is negative
    source_mean: Vec
    target_mean: Vec
    cross: Mat  # mean of (y - target_mean) (x - source_mean)^T
    source_spread: Array  # mean of |x - source_mean|^2
    target_spread: Array


def moments(source: Array, target: Array, weights: Array | None) -> Moments:
    """Moments of points (..., n, 3) with weights (..., n).

    The sums are taken about the heaviest point. It lies within sqrt(n) radii of the centroid
    wherever the origin is, so geocentric coordinates lose nothing to cancellation.
    """
    source_pivot, target_pivot = (vec3.split(_heaviest(p, weights)) for p in (source, target))
    x, y = offsets(source, source_pivot, weights), offsets(target, target_pivot, weights)
    wx, wy = (x, y) if weights is None else ([weights * a for a in v] for v in (x, y))
    terms = [*wx, *wy, *(a * b for a in wy for b in x), vec3.dot(wx, x), vec3.dot(wy, y)]
    if weights is None:
        sums = sum_together(terms)
        count = total = jnp.full_like(sums[0], source.shape[-2])
    else:
        counted = (weights != 0).astype(weights.dtype)
        *sums, count, total = sum_together(
            [*terms, counted, jnp.where(weights < 0, jnp.nan, weights)]
        )
    means = [value / total for value in sums]
    mx, my = means[0:3], means[3:6]
    return Moments(
        count=count,
        total=total,
        source_mean=stored([a + b for a, b in zip(mx, source_pivot)]),
        target_mean=stored([a + b for a, b in zip(my, target_pivot)]),
        cross=[[means[6 + 3 * i + j] - my[i] * mx[j] for j in range(3)] for i in range(3)],
        source_spread=means[15] - vec3.dot(mx, mx),
        target_spread=means[16] - vec3.dot(my, my),
    )


def centred(
    source: Array, target: Array, weights: Array
) -> tuple[Array, Array, Array, Array, Moments]:
    """Both sets (..., n, 3) about their centroids, the two centroids (..., 3), and the moments."""
    sums = moments(source, target, weights)
    x = vec3.join(offsets(source, sums.source_mean, weights))
    y = vec3.join(offsets(target, sums.target_mean, weights))
    return x, y, vec3.join(sums.source_mean), vec3.join(sums.target_mean), sums


def _heaviest(points: Array, weights: Array | None) -> Array:
    """The point of most weight, (..., 3). Results do not depend on it, so it has no derivative."""
    points = lax.stop_gradient(points)
    if weights is None:
        return points[..., 0, :]
    index = jnp.argmax(weights, axis=-1)[..., None, None]
    return jnp.take_along_axis(points, index, axis=-2, mode="clip")[..., 0, :]


def offsets(points: Array, origin: Vec, weights: Array | None) -> Vec:
    """points - origin, with zero for a coordinate that is not finite and has no weight."""
    shifted = [a - b[..., None] for a, b in zip(vec3.split(points), origin)]
    if weights is None:
        return shifted
    return [jnp.where((weights != 0) | jnp.isfinite(a), a, 0) for a in shifted]
