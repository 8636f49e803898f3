"""Thinning a cloud to the centroids of its voxels. In float64."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import AnyArray
from cloudreg_kernels.numerics.fusion import apart
from cloudreg_kernels.numerics.rows import rows_of
from cloudreg_kernels.scans.grouping import (
    GOLDEN,
    Tile,
    added,
    first_rows,
    numbered,
    over_tiles,
)

_REACH = 1 << 20  # voxels from the centre; three indices then fit one 64-bit key
_NO_KEY = np.uint64(2**64 - 1)  # of padding and of far strays
_STEPS = 2.0**36  # to a voxel, in the sums of integers
_MARK_BITS = 19


class Grid(NamedTuple):
    """Voxels that shrink towards the centre, so as to look about `angle` wide from there.

    They do so in up to `deepest` steps of sqrt(2), from the `widest`.
    """

    centre: AnyArray
    widest: AnyArray
    angle: AnyArray = np.float64(1)
    deepest: AnyArray = np.int32(0)


@partial(jax.jit, static_argnames="most")
def centroids(points: Array, count: Array, grid: Grid, most: int) -> tuple[Array, Array]:
    """Those (most, 3) of the occupied voxels, about the grid's centre, and how many there are.

    Where there are too many, an evenly scattered share of them is taken.

    Args:
        points: (n, 3), of which the first `count` are no padding.
    """
    size, unit = len(points), _STEPS / grid.widest

    def with_keys(keys: Array, tile: Tile) -> Array:
        return tile.into(keys, apart(count > 0, lambda: _keys(tile, points, count, grid)))

    keys = over_tiles(with_keys, jnp.zeros(size, jnp.uint64), size, count)
    firsts = first_rows(keys, count)

    def is_first(tile: Tile) -> Array:
        return (tile.of(firsts) == tile.rows) & (tile.of(keys) != _NO_KEY)

    found = over_tiles(lambda n, tile: n + is_first(tile).sum(), jnp.int64(0), size, count)
    # Keys are as good as random, so those under a bar are a fair share. It leaves room for chance.
    share = jnp.where(found > most, (most - 3 * most**0.5) / found, 1)
    bar = (share * 2.0**32).astype(jnp.uint64)
    groups = numbered(lambda tile: is_first(tile) & (tile.of(keys) >> 32 < bar), size, count, most)

    def summed(sums: Array, tile: Tile) -> Array:
        offsets = (tile.of(points) - rows_of(points, tile.of(firsts))) * unit
        terms = jnp.pad(offsets, [(0, 0), (0, 1)], constant_values=1).astype(jnp.int64)
        return added(sums, rows_of(groups.numbers, tile.of(firsts)), terms)

    sums = over_tiles(summed, jnp.zeros((most, 4), jnp.int64), size, count)

    def averaged(means: Array, tile: Tile) -> Array:
        own, first = tile.of(sums), rows_of(points, tile.of(groups.firsts))
        return tile.into(means, first - grid.centre + own[:, :3] / (own[:, 3:] * unit))

    return over_tiles(averaged, jnp.zeros((most, 3)), most, groups.found), groups.found


@jax.jit
def voxels_leaving(points: Array, count: Array, wanted: Array, radius: Array) -> Array:
    """The voxels (k,) that leave about `wanted` of the points, half of them within `radius`."""
    return lax.map(lambda own: _voxel_leaving(points, count, own, radius), wanted)


def _voxel_leaving(points: Array, count: Array, wanted: Array, radius: Array) -> Array:
    State = tuple[Array, Array, Array, Array]

    def step(state: State) -> State:
        voxel, low, high, tries = state
        excess = occupied(points, count, Grid(np.zeros(3), voxel)) / wanted
        low, high = jnp.where(excess > 1, voxel, low), jnp.where(excess > 1, high, voxel)
        guess = voxel * excess**0.6  # a surface would take 0.5, and sparse edges take more
        guess = jnp.where((low < guess) & (guess < high), guess, jnp.sqrt(low * high))
        is_near = jnp.abs(excess - 1) < 0.02
        return jnp.where(is_near, voxel, guess), low, high, jnp.where(is_near, 0, tries - 1)

    start = radius * 3 / jnp.sqrt(wanted), radius * 1e-4, radius * 4, jnp.int32(12)
    return lax.while_loop(lambda state: state[3] > 0, step, start)[0]


def occupied(points: Array, count: Array, grid: Grid) -> Array:
    """About how many voxels hold points: within 0.3%, for up to half a million of them.

    Each voxel marks a slot by its key, and k of them leave a share exp(-k / slots) unmarked.
    """
    slots = 1 << _MARK_BITS

    def marked(marks: Array, tile: Tile) -> Array:
        own = (_keys(tile, points, count, grid) >> 64 - _MARK_BITS).astype(jnp.int32)
        return marks.at[own].set(1, mode="promise_in_bounds", wrap_negative_indices=False)

    marks = over_tiles(marked, jnp.zeros(slots, jnp.uint8), len(points), count)
    return -slots * jnp.log1p(-marks[:-1].sum(dtype=jnp.int32) / slots)  # the last is _NO_KEY's


def _keys(tile: Tile, points: Array, count: Array, grid: Grid) -> Array:
    """A key for each point's voxel, which is as good as random."""
    x = vec3.split(tile.of(points) - grid.centre)
    ratio = ((grid.widest / grid.angle) ** 2 / vec3.dot(x, x)).astype(jnp.float32)
    exponent = lax.bitcast_convert_type(ratio * np.float32(2**0.5), jnp.int32) >> 23
    level = jnp.clip(exponent - 127, 0, grid.deepest)  # log2(ratio), rounded
    unit = (1 << level // 2) * jnp.where(level % 2, 2**0.5, 1) * (1 / grid.widest)
    cells = [jnp.floor(along * unit) for along in x]
    i, j, k = ((cell + _REACH).astype(jnp.int32).astype(jnp.uint64) for cell in cells)
    key = (i << 42 | j << 21 | k) + level.astype(jnp.uint64) * GOLDEN
    for _ in range(2):
        key = (key ^ key >> 31) * GOLDEN
    is_near = jnp.maximum(jnp.maximum(abs(cells[0]), abs(cells[1])), abs(cells[2])) < _REACH
    return jnp.where(is_near & (tile.rows < count), key, _NO_KEY)
