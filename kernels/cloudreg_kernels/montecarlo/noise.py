"""Random numbers that depend only on a seed and a counter. Needs JAX's 64-bit types."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.numerics.fusion import stored

TRIAL_BITS = 40  # of the 64-bit counter; the rest number the draws within a trial

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), on uint32.

    JAX's own is a loop of passes over memory on a CPU; written out, it fuses with what follows.
    """
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    x0, x1 = x0 + keys[0], x1 + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << turn) | (x1 >> (32 - turn))) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + np.uint32(group))
    return x0, x1


def bits(key: Array, trials: Array, draws: Array) -> tuple[Array, Array]:
    """Two words (b, n) for each of the trials (b,), uint64, and the draws (n,), uint32."""
    low, high = trials.astype(jnp.uint32), (trials >> 32).astype(jnp.uint32)
    return threefry(key, low[:, None], (high << (64 - TRIAL_BITS))[:, None] | draws)


def uniform(word: Array) -> Array:
    """A uniform float32 in (0, 1], with 31 bits near zero, where a normal number's tail
    comes from.
    """
    return ((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def normals(key: Array, trials: Array, draws: Array) -> tuple[Array, Array]:
    """Two standard normal float32 numbers for each draw, by Box and Muller. They reach 6.7."""
    first, second = bits(key, trials, draws)
    radius = jnp.sqrt(-2 * jnp.log(uniform(first)))
    sine, cosine = _sine_and_cosine((uniform(second) - 0.5) * math.pi)
    signed = jnp.where(second & 1 == 1, radius, -radius)  # half a turn becomes a whole one
    # XLA's CPU loops have one output each. Two numbers in one word are computed together.
    halves = [lax.bitcast_convert_type(signed * a, jnp.uint32) for a in (sine, cosine)]
    word = stored((halves[0].astype(jnp.uint64) << 32) | halves[1].astype(jnp.uint64))
    a, b = (word >> 32).astype(jnp.uint32), word.astype(jnp.uint32)
    return lax.bitcast_convert_type(a, jnp.float32), lax.bitcast_convert_type(b, jnp.float32)


def _sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Taylor's series, good to float32 within a quarter turn. XLA's own do not vectorise."""
    square = angle * angle
    sine = cosine = jnp.zeros_like(angle)
    for k in reversed(range(7)):
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
    return sine * angle, cosine
