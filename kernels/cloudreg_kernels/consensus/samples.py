"""Minimal samples: drawn by counter, and screened before any is fitted."""

from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.consensus.matches import Matches, points_at
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.numerics.fusion import boundary, stored

_GUIDED = 4  # where the matches have scores, one slot in so many draws from the best


class Samples(NamedTuple):
    indices: Array  # (matches of a sample, slots)
    passed: Array  # (slots,) whether each passed the screen
    lots: Array  # (slots,) random words
    drawn: Array  # the number of draws that they stand for
    even: Array  # those of them in which every match had the same chance


def screened_samples(
    matches: Matches, model: Model, seed: Array, first: Array, shape: tuple[int, int, int]
) -> Samples:
    """Each slot draws until a sample passes the screen, or it has had its tries.

    Shapes stay fixed, yet no sample that counts as drawn is lost: a slot's later tries are
    simply not counted.

    Args:
        first: The number of the first draw; the next call should start `slots * tries` later.
        shape: The matches of a sample, the slots, and the tries of each.
    """
    (count, slots, tries), seed = shape, stored(_own_seed(matches, seed))
    attempt = jnp.arange(tries, dtype=jnp.uint32)[:, None]
    slot = first + jnp.arange(slots, dtype=jnp.uint32)
    numbers, pool = slot + attempt * slots, matches.size
    is_even = (np.arange(slots) % _GUIDED > 0) | (matches.order is None)
    if matches.order is not None:  # the best 10, 100 or 1,000 are equally often the pool
        size = pool.astype(jnp.float32)
        best = jnp.minimum(
            (size ** _share(mix(mix(numbers) + seed))).astype(jnp.int32) + count, pool
        )
        pool = jnp.where(is_even, pool, best)
    indices = jnp.stack(_draw(numbers, seed, pool, count))
    passes = boundary(_could_all_agree(matches, indices, model))  # a GPU's thread for each try
    earliest = jnp.min(jnp.where(passes, attempt, tries), axis=0)
    chosen = jnp.minimum(earliest, tries - 1)
    sample = jnp.take_along_axis(indices, chosen[None, None], 1, mode="promise_in_bounds")[:, 0]
    drawn = (jnp.sum(jnp.where(x, chosen + 1, 0), dtype=jnp.int32) for x in (True, is_even))
    return Samples(sample, earliest < tries, mix(slot) + seed, *drawn)


def _share(word: Array) -> Array:
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)


def _own_seed(matches: Matches, seed: Array) -> Array:
    """The seed, mixed with the leading digits of the problem's first two targets.

    Problems of one batch then do not share their luck, and each draws the same in any batch.
    """
    for axis in matches.points[3:]:
        side = (axis[min(1, len(axis) - 1)] - axis[0]).astype(jnp.float32)
        word = lax.bitcast_convert_type(side, jnp.uint32) >> 16
        seed = mix(seed + np.uint32(1)) ^ word
    return mix(seed)


def _draw(number: Array, seed: Array, size: Array, count: int) -> list[Array]:
    """`count` distinct indices below `size`, which depend only on the seed and the number."""
    state = mix(number) ^ seed
    picked: list[Array] = []
    for k in range(count):
        state = mix(state + np.uint32(0x9E3779B9))
        left = jnp.maximum(size - k, 1)
        index = jnp.minimum((_share(state) * left.astype(jnp.float32)).astype(jnp.int32), left - 1)
        # Step over the earlier picks, the lowest first.
        for taken in picked if k < 2 else (jnp.minimum(*picked), jnp.maximum(*picked)):
            index += (index >= taken).astype(jnp.int32)
        picked.append(index)
    return [jnp.minimum(index, jnp.maximum(size - 1, 0)) for index in picked]


def mix(x: Array) -> Array:
    """MurmurHash3's finaliser. Threefry would cost more than the screening that it feeds."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _could_all_agree(matches: Matches, indices: Array, model: Model) -> Array:
    """Screen samples.

    One fails only if no transform of the model has all of it within the threshold.

    Two inliers keep their distance, times the scale, to within twice the threshold. A levelled
    model keeps their horizontal distance and their height difference, each on its own.
    """
    points = stored(points_at(matches.points, indices))
    x, y = ([list(part[:, k]) for k in range(len(indices))] for part in (points[:3], points[3:]))
    lengths = []
    for i, j in combinations(range(len(indices)), 2):
        dx, dy = vec3.subtract(x[i], x[j]), vec3.subtract(y[i], y[j])
        if model.tilts:
            lengths.append((jnp.sqrt(vec3.dot(dx, dx)), jnp.sqrt(vec3.dot(dy, dy))))
        else:
            lengths.append((jnp.hypot(dx[0], dx[1]), jnp.hypot(dy[0], dy[1])))
            lengths.append((jnp.abs(dx[2]), jnp.where(dx[2] < 0, -dy[2], dy[2])))

    if not model.shifts:  # the origin is a match too, and an exact one
        lengths += [(jnp.sqrt(vec3.dot(a, a)), jnp.sqrt(vec3.dot(b, b))) for a, b in zip(x, y)]

    slack = 2 * matches.threshold
    passes = jnp.ones(indices[0].shape, bool)
    if model.scales:  # the intervals (dy -+ slack) / dx of possible scales must overlap
        for (ax, ay), (bx, by) in combinations(lengths, 2):
            passes &= jnp.abs(ay * bx - by * ax) <= slack * (ax + bx)
    else:
        for in_source, in_target in lengths:
            passes &= jnp.abs(in_target - in_source) <= slack
    return passes
