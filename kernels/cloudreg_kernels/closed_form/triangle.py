"""The least-squares fit of three points, by section 5 of Horn (1987). It needs no eigenvector."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.vec3 import Vec


def triangle_fit(corners: Sequence[Vec], scales: bool) -> list[Array]:
    """The linear part row by row, and then the shift, for three corners of six coordinates.

    One triangle is laid into the plane of the other, and turned there. A triangle without a plane
    is laid into any that holds it.
    """
    (centre, axes, ours), (image, other_axes, theirs) = (
        _in_its_plane([corner[part] for corner in corners]) for part in (slice(3), slice(3, 6))
    )
    along = vec3.dot(ours[0], theirs[0]) + vec3.dot(ours[1], theirs[1])
    across = vec3.dot(ours[0], theirs[1]) - vec3.dot(ours[1], theirs[0])
    length = jnp.sqrt(along * along + across * across)
    divisor = vec3.dot(ours[0], ours[0]) + vec3.dot(ours[1], ours[1]) if scales else length
    c, s, scale = along / divisor, across / divisor, length / divisor
    images = [[c * a + s * b, c * b - s * a, scale * n] for a, b, n in zip(*other_axes)]
    linear = vec3.product(images, axes)
    return [*(a for row in linear for a in row), *vec3.subtract(image, vec3.times(linear, centre))]


TRIANGLE_FITS = {scales: partial(triangle_fit, scales=scales) for scales in (False, True)}


def _in_its_plane(corners: Sequence[Vec]) -> tuple[Vec, list[Vec], list[Vec]]:
    """The centroid, two axes in the plane and its normal, and the corners along those two."""
    first, second = (vec3.subtract(corner, corners[0]) for corner in corners[1:])
    unit = jnp.sqrt(1 / vec3.dot(first, first))
    u = [a * unit for a in first]
    # In a frame that is square to the first side, so that rounding cannot skew the axes.
    p, q = vec3.complete_basis(u)
    a, b = vec3.dot(second, p), vec3.dot(second, q)
    height = jnp.sqrt(a * a + b * b)
    c, s = jnp.where(height > 0, a / height, 1), jnp.where(height > 0, b / height, 0)
    v = [c * i + s * j for i, j in zip(p, q)]
    base, foot = vec3.dot(first, u), vec3.dot(second, u)
    x, y = (base + foot) / 3, height / 3
    centre = [o + (i + j) / 3 for o, i, j in zip(corners[0], first, second)]
    return centre, [u, v, vec3.cross(u, v)], [[-x, base - x, foot - x], [-y, -y, height - y]]
