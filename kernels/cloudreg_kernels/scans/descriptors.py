"""A histogram of the shape around each point, after Rusu's FPFH."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.numerics.fusion import stored

_BINS = 8


@jax.jit
def histograms(points: Array, normals: Array, rows: Array, neighbours: Array) -> Array:
    """Four histograms (m, 32) for the `rows` (m,) of points (n, 3), with neighbours (m, k).

    Every feature is blind to the sign of either normal, so the scanner's place need not be known.
    """
    neighbours = neighbours.T  # the points become the axis that vectorises
    present = neighbours >= 0
    gap = vec3.subtract(vec3.split(points[neighbours]), vec3.split(points[rows]))
    own, other = vec3.split(normals[rows]), vec3.split(normals[neighbours])
    gap, other = stored((gap, other))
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
    places = jnp.stack([jnp.where(present, value * (_BINS - 1), -2) for value in features], 1)
    bins = jnp.arange(_BINS, dtype=places.dtype)[:, None]

    def vote(total: Array, place: Array) -> tuple[Array, None]:
        return total + jnp.maximum(1 - jnp.abs(place[:, None] - bins), 0), None

    blank = jnp.zeros((len(features), _BINS, len(rows)), places.dtype)
    votes, _ = jax.lax.scan(vote, blank, places, unroll=4)
    return votes.reshape(-1, len(rows)).T / _count(present, votes)


@jax.jit
def blend(simple: Array, rows: Array, neighbours: Array) -> Array:
    """Unit descriptors (m, 32): each point's `histograms` and the mean of its neighbours'.

    They are square-rooted, which makes their dot product Hellinger's kernel.
    """

    def add_neighbour(total: Array, index: Array) -> tuple[Array, None]:
        return total + jnp.where(index[:, None] >= 0, simple[index], 0), None

    around, _ = jax.lax.scan(add_neighbour, jnp.zeros_like(simple[rows]), neighbours.T)
    total = simple[rows] + around / _count(neighbours.T >= 0, around)
    return jnp.sqrt(total * _BINS / (2 * total.shape[1]))


def _count(present: Array, like: Array) -> Array:
    return jnp.maximum(jnp.sum(present, 0, dtype=like.dtype), 1)[:, None]
