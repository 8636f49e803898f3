"""The cell of a grid that each point falls into, as a hash."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3

_REACH = 1 << 20  # voxels from the origin; three indices then fit one 64-bit key
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], np.uint32)


@jax.jit
def voxel_keys(points: Array, centre: Array, widest: Array, angle: Array, deepest: Array) -> Array:
    """A key for each point's voxel, which is as good as random; -1 for a far stray. In float64.

    Towards the centre the voxels shrink, so as to look about `angle` wide from there. They do so
    in up to `deepest` steps of sqrt(2), from the `widest`.
    """
    x = vec3.split(points - centre)
    ratio = ((widest / angle) ** 2 / vec3.dot(x, x)).astype(jnp.float32)
    exponent = lax.bitcast_convert_type(ratio * np.float32(2**0.5), jnp.int32) >> 23
    level = jnp.clip(exponent - 127, 0, deepest)  # log2(ratio), rounded
    unit = (1 << level // 2) * jnp.where(level % 2, 2**0.5, 1) * (1 / widest)
    cells = [jnp.floor(along * unit) for along in x]
    i, j, k = ((cell + _REACH).astype(jnp.int32).astype(jnp.uint64) for cell in cells)
    key = (i << 42 | j << 21 | k) + level.astype(jnp.uint64) * _GOLDEN
    for _ in range(2):
        key = (key ^ key >> 31) * _GOLDEN
    is_near = jnp.maximum(jnp.maximum(abs(cells[0]), abs(cells[1])), abs(cells[2])) < _REACH
    return jnp.where(is_near, (key >> 1).astype(jnp.int64), -1)


@jax.jit
def cube_keys(points: Array, shift: Array, side: Array) -> tuple[Array, Array]:
    """For float32 points (3, n), a 32-bit hash of each one's cube, and its lot.

    The lot is a number from 0 to 1 that is as good as random, from the point's own digits.
    """

    def hashed(words: Array) -> Array:
        x, y, z = lax.bitcast_convert_type(words, jnp.uint32)
        return x * _MIXERS[0] + y * _MIXERS[1] + z * _MIXERS[2]

    mixed = hashed(points)
    mixed = (mixed ^ mixed >> 15) * _MIXERS[1]
    lots = (mixed >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)
    return hashed(jnp.floor((points + shift) * (1 / side)).astype(jnp.int32)), lots
