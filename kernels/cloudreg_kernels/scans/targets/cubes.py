"""The small cube that each point falls into, as a hash."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.transforms import AnyArray

_MIXERS = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], np.uint32)


@jax.jit
def cube_keys(points: Array, shift: Array, side: Array) -> tuple[Array, Array]:
    """For float32 points (3, n), a 32-bit hash of each one's cube, and its lot.

    The lot is a number from 0 to 1 that is as good as random, from the point's own digits.
    """
    mixed = _hashed(points)
    mixed = (mixed ^ mixed >> 15) * _MIXERS[1]
    lots = (mixed >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)
    return cube_key(points + shift, side), lots


def cube_key(points: AnyArray, side: AnyArray) -> AnyArray:
    """The hash alone, in NumPy or JAX."""
    xp = jnp if holds_jax(points) else np
    return _hashed(xp.floor(points * (1 / side)).astype(np.int32))


def _hashed(words: AnyArray) -> AnyArray:
    x, y, z = words.view(np.uint32)
    return x * _MIXERS[0] + y * _MIXERS[1] + z * _MIXERS[2]
