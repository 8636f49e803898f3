"""Points in space that another scanner saw through: people, cars, a door that was shut."""

import math
from functools import reduce
from itertools import product
from operator import and_, or_

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.numerics.rows import rows_of
from cloudreg_kernels.scans.panorama import cell_of, halved, least_around

SIDE = 1024  # cells of 0.2°
_LEVELS = 4  # each with cells twice as wide, for a scan whose beams are too far apart for the last
_FILLED = 3.4  # of the four cells that make up a wider one, on average
_REACH = 2  # cells round a direction, whose beams must all pass a point
_CLEARANCE = 0.05  # metres in front of what was seen, which no error of a pose explains
_WIDEST_CELL = 0.2  # metres; beams that are farther apart may pass a post on both sides
_STEEPEST = 24  # cell widths that a point may lie behind those round it, and be of their surface


@jax.jit
def limits(nearest: Array) -> tuple[Array, Array, Array]:
    """From each cell's least range (SIDE * SIDE,) in metres, three images.

    Returns:
        The range within which space is surely empty, or 0. And the range beyond which a point of
        the scan itself is no part of the nearest surface there, as a mixed pixel at an edge is not.
        Both have that shape. The last is the least range again, as a square of half the side.
    """
    images = [nearest.reshape(SIDE, SIDE)]
    for _ in range(_LEVELS):
        images.append(halved(images[-1]))
    filled = jnp.stack([jnp.sum(image < jnp.inf, dtype=jnp.float32) for image in images])
    is_dense = (filled[:-1] >= _FILLED * filled[1:]).at[-1].set(True)

    def of_level(image: Array) -> tuple[Array, Array]:
        angle = math.sqrt(4 * math.pi) / len(image)
        clear = jnp.minimum(least_around(image, _REACH) - _CLEARANCE, _WIDEST_CELL / angle)
        front = least_around(image) * (1 + _STEEPEST * angle)
        both = jnp.where(_is_surrounded(image < jnp.inf), clear, 0), front
        clear, front = (x.repeat(SIDE // len(x), 0).repeat(SIDE // len(x), 1).ravel() for x in both)
        return clear, front

    clear, front = lax.switch(jnp.argmax(is_dense), [lambda x=x: of_level(x) for x in images[:-1]])
    return clear, front, images[1]


def _is_surrounded(has_return: Array) -> Array:
    """Whether there are returns towards all four corners of each cell.

    A floor or a wall that beams only graze gives none, and would seem to be empty space.
    """
    padded, side = jnp.pad(has_return, _REACH, "edge"), len(has_return)
    steps = [(i, j) for i, j in product(range(_REACH + 1), repeat=2) if i + j >= _REACH]

    def towards(down: int, right: int) -> Array:
        shifted = (padded[_REACH + down * i :, _REACH + right * j :] for i, j in steps)
        return reduce(or_, (own[:side, :side] for own in shifted))

    return reduce(and_, (towards(*signs) for signs in product((-1, 1), repeat=2)))


@jax.jit
def seen_through(points: Array, front: Array, moved: Array, clear: Array, places: Array) -> Array:
    """Whether each point (3, n) of one scan, about its scanner, lies in another's empty space.

    Args:
        front: The second image of that scan's `limits`.
        moved: In the cells of the third, the range within which its points are known to have moved.
        clear: The first image (k, SIDE * SIDE) of the others.
        places: (k, 3) where those stood.
    """

    def is_within(image: Array, rays: vec3.Vec) -> Array:
        limit = jnp.maximum(rows_of(image, cell_of(rays, math.isqrt(len(image)))), 0)
        return vec3.dot(rays, rays) < limit * limit

    def step(found: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        return found | is_within(other[0], vec3.subtract(list(points), list(other[1]))), None

    found, _ = lax.scan(step, jnp.zeros(points.shape[1], bool), (clear, places))
    return found & is_within(front, list(points)) | is_within(moved, list(points))
