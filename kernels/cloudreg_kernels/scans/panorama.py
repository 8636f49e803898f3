"""The directions about a scanner, as the cells of a square image.

The sphere is folded onto an octahedron and laid flat: the zenith is the middle of the image, the
horizon a diamond, and the nadir its four corners. Cells are of nearly one size everywhere, so a
tilted scan is served as well as a level one, and finding a cell takes no trigonometry.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.transforms import AnyArray

SIDE = 512
CELL_ANGLE = math.sqrt(4 * math.pi) / SIDE  # radians: 0.4°
_LEVELS = 5  # images of empty space, each with cells twice as wide as the last


def cell_of(ray: AnyArray, side: AnyArray = SIDE) -> AnyArray:
    """The flat index of each ray's (3, ...) cell in a square image, for NumPy or JAX."""
    xp = jnp if holds_jax(ray) else np
    x, y, z = ray
    unit = 1 / (abs(x) + abs(y) + abs(z) + 1e-30)

    def place(own: AnyArray, other: AnyArray) -> AnyArray:
        folded = xp.where(z < 0, xp.copysign(1 - abs(other) * unit, own), own * unit)
        return xp.clip(((folded + 1) * (side / 2)).astype(xp.int32), 0, side - 1)

    return place(x, y) * side + place(y, x)


@functools.cache
def cell_directions(side: int) -> np.ndarray:
    """The unit vectors (3, side * side) to the middles of the cells, in float32."""
    u, v = (np.indices((side, side), np.float32).reshape(2, -1) + 0.5) * 2 / side - 1
    z = 1 - abs(u) - abs(v)
    x, y = (np.where(z < 0, np.copysign(1 - abs(b), a), a) for a, b in ((u, v), (v, u)))
    return np.array([x, y, z]) / np.sqrt(x * x + y * y + z * z)


@jax.jit
def clear_ranges(points: AnyArray, spacing: Array, count: Array) -> Array:
    """For each cell, the least range of the points (3, n) whose surface may reach into it.

    A point's surface may go on for its `spacing`, so a sparse point covers more cells. A cell that
    points do not surround is 0, and says nothing: it may be sky, glass, or cut from the file.

    Args:
        count: How many of the points are no padding.
    """
    ranges, cells = jnp.sqrt(vec3.dot(points, points)), _cells(points, count)
    cells_wide = spacing / jnp.maximum(ranges * CELL_ANGLE, 1e-30)
    levels = sum(
        (cells_wide > 2 ** (level + 0.5)).astype(jnp.int32) for level in range(_LEVELS - 1)
    )
    images = jnp.full((_LEVELS, SIDE * SIDE), jnp.inf, ranges.dtype)
    images = images.at[levels, cells].min(ranges, mode="drop").reshape(_LEVELS, SIDE, SIDE)
    of_any, pyramid = functools.reduce(jnp.minimum, images), []
    for _ in range(_LEVELS):
        pyramid.append((least_around(images[0]), of_any))
        images, of_any = halved(images[1:]), halved(of_any)
    clear, across = jnp.full((1, 1), jnp.inf, ranges.dtype), jnp.zeros((1, 1), ranges.dtype)
    for nearest, of_any in reversed(pyramid):
        # Close the gaps between points, and then draw back from the edges of what is left.
        around = least_around(of_any)
        gaps = jnp.where(around < jnp.inf, 1, 0).astype(ranges.dtype)
        inside, times = least_around(gaps, 2) > 0, len(nearest) // len(clear)
        # A wall gives no return where beams graze it. So a gap is as near as its nearer side.
        in_gaps = least_around(jnp.where(of_any < jnp.inf, jnp.inf, least_around(around)))
        clear, across = (x.repeat(times, 0).repeat(times, 1) for x in (clear, across))
        clear = jnp.minimum(clear, nearest)
        across = jnp.where(inside & (nearest < jnp.inf), in_gaps, across)
    return jnp.minimum(clear, across).ravel()


@jax.jit
def nearest_by_direction(points: AnyArray, count: Array) -> Array:
    """An image with the number of each cell's nearest point (3, n), or -1. It needs int64."""
    bits = lax.bitcast_convert_type(vec3.dot(points, points), jnp.int32).astype(jnp.int64)
    least = jnp.full(SIDE * SIDE, np.iinfo(np.int64).max)
    least = least.at[_cells(points, count)].min(bits << 32 | jnp.arange(len(bits)), mode="drop")
    return least.astype(jnp.int32).reshape(SIDE, SIDE)


def _cells(points: AnyArray, count: Array) -> Array:
    return jnp.where(jnp.arange(points.shape[1]) < count, cell_of(points), SIDE * SIDE)


def halved(images: Array) -> Array:
    rows = jnp.minimum(images[..., ::2, :], images[..., 1::2, :])
    return jnp.minimum(rows[..., ::2], rows[..., 1::2])


def least_around(image: Array, reach: int = 1) -> Array:
    """The minimum over the cells within reach. Across an edge lies that same edge, reversed."""
    image = jnp.vstack([image[:reach][::-1, ::-1], image, image[-reach:][::-1, ::-1]])
    image = jnp.hstack([image[:, :reach][::-1, ::-1], image, image[:, -reach:][::-1, ::-1]])
    return lax.reduce_window(image, np.float32(np.inf), lax.min, (2 * reach + 1,) * 2)
