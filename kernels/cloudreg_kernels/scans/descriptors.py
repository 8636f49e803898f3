"""A histogram of the shape around each point, after Rusu's FPFH."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import vec3
from cloudreg_kernels.fusion import stored, sum_together

_BINS = 8


@jax.jit
def describe(points: Array, normals: Array, neighbours: Array) -> Array:
    """Unit descriptors (n, 32) for points and normals (n, 3) with neighbours (n, k).

    Every feature is blind to the sign of either normal, so the scanner's place need not be
    known. The histograms are square-rooted, which makes their dot product Hellinger's kernel.
    """
    present = neighbours >= 0
    gap = vec3.split(points[neighbours] - points[:, None])
    own, other = vec3.split(normals[:, None]), vec3.split(normals[neighbours])
    length = jnp.sqrt(vec3.dot(gap, gap))
    present &= length > 0
    rise, fall = (vec3.dot(normal, gap) / length for normal in (own, other))
    tilt = vec3.cross(own, other)
    facing = jnp.sign(vec3.dot(own, other))
    features = (
        jnp.abs(rise),
        jnp.abs(fall),
        jnp.arcsin(jnp.minimum(jnp.sqrt(vec3.dot(tilt, tilt)), 1)) * (2 / jnp.pi),
        (1 + facing * vec3.dot(tilt, gap) / length) / 2,  # the twist, which a mirror reverses
    )
    places = stored([jnp.where(present, value * (_BINS - 1), -2) for value in features])
    votes = [jnp.maximum(1 - jnp.abs(place - b), 0) for place in places for b in range(_BINS)]
    count = jnp.maximum(jnp.sum(present, 1, keepdims=True), 1).astype(points.dtype)
    simple = jnp.stack(sum_together(votes), -1) / count

    def add_neighbour(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        index, there = column
        return total + jnp.where(there[:, None], simple[index], 0), None

    around, _ = jax.lax.scan(add_neighbour, jnp.zeros_like(simple), (neighbours.T, present.T))
    return jnp.sqrt((simple + around / count) / (2 * len(features)))
