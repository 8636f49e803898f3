"""Minimal samples: drawn by counter, and screened before any is fitted."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.consensus.matches import Matches, points_at
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.numerics.fusion import boundary, stored


def screened_samples(
    matches: Matches, model: Model, seed: Array, first: Array, slots: int, tries: int
) -> tuple[Array, Array]:
    """Each slot draws until a sample passes the screen, at most `tries` times.

    Shapes stay fixed, yet no sample that counts as drawn is lost: a slot's later tries are
    simply not counted.

    Args:
        first: The number of the first draw; the next call should start `slots * tries` later.

    Returns:
        Indices (min_points, slots), and the number of draws that they stand for.
    """
    seed = stored(_own_seed(matches, seed))
    attempt = jnp.arange(tries, dtype=jnp.uint32)[:, None]
    slot = first + jnp.arange(slots, dtype=jnp.uint32)
    indices = jnp.stack(_draw(slot + attempt * slots, seed, matches.size, model.min_points))
    passes = boundary(_could_all_agree(matches, indices, model))  # a GPU's thread for each try
    chosen = jnp.min(jnp.where(passes, attempt, tries - 1), axis=0)
    sample = jnp.take_along_axis(indices, chosen[None, None], 1, mode="promise_in_bounds")[:, 0]
    return sample, jnp.sum(chosen + 1, dtype=jnp.int32)


def _own_seed(matches: Matches, seed: Array) -> Array:
    """The seed, mixed with the leading digits of the problem's first two targets.

    Problems of one batch then do not share their luck, and each draws the same in any batch.
    """
    for axis in matches.points[3:]:
        side = (axis[min(1, len(axis) - 1)] - axis[0]).astype(jnp.float32)
        word = lax.bitcast_convert_type(side, jnp.uint32) >> 16
        seed = _mix(seed + np.uint32(1)) ^ word
    return _mix(seed)


def _draw(number: Array, seed: Array, size: Array, count: int) -> list[Array]:
    """`count` distinct indices below `size`, which depend only on the seed and the number."""
    state = _mix(number) ^ seed
    picked: list[Array] = []
    for k in range(count):
        state = _mix(state + np.uint32(0x9E3779B9))
        share = (state >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)
        left = jnp.maximum(size - k, 1)
        index = jnp.minimum((share * left.astype(jnp.float32)).astype(jnp.int32), left - 1)
        # Step over the earlier picks, the lowest first.
        for taken in picked if k < 2 else (jnp.minimum(*picked), jnp.maximum(*picked)):
            index += (index >= taken).astype(jnp.int32)
        picked.append(index)
    return [jnp.minimum(index, jnp.maximum(size - 1, 0)) for index in picked]


def _mix(x: Array) -> Array:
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

    slack = 2 * matches.threshold
    passes = jnp.ones(indices[0].shape, bool)
    if model.scales:  # the intervals (dy -+ slack) / dx of possible scales must overlap
        for (ax, ay), (bx, by) in combinations(lengths, 2):
            passes &= jnp.abs(ay * bx - by * ax) <= slack * (ax + bx)
    else:
        for in_source, in_target in lengths:
            passes &= jnp.abs(in_target - in_source) <= slack
    return passes
