"""Triangles from the graph of compatible matches.

Two inliers keep their distance, so all the other inliers are among the common neighbours of such a
pair. One pass over the matches finds those. A pair with too few cannot belong to a consensus as
large as the best, and is dropped. The others are completed with neighbours drawn at random.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.closed_form.triangle import TRIANGLE_FITS
from cloudreg_kernels.consensus.matches import Matches, squared_residuals
from cloudreg_kernels.consensus.samples import mix
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.numerics.fusion import in_one_loop, stored, sum_and_least, sum_together
from cloudreg_kernels.numerics.routines import each_item, either

_MOST_TRIANGLES = 32  # for one pair
_NONE = np.uint32(2**32 - 1)
_ODD = 0x9E3779B1, 0x85EBCA6B  # a product with one, modulo 2^32, can be undone


class Completed(NamedTuple):
    """For each pair."""

    third: Array  # the match that makes its best triangle
    score: Array  # of that, in whole numbers
    passes: Array  # over all the matches, that it took
    chance: Array  # that it was given an inlier, if it is of a consensus as large as the best


def completed(
    pairs: Array, is_linked: Array, lots: Array, matches: Matches, best: Array, scales: bool
) -> Completed:
    """Complete those of the pairs (2, slots) that are linked in the graph.

    Args:
        lots: A random uint32 for each.
        best: The inliers of the best pose so far.
    """
    shared = matches.points, matches.threshold, jnp.maximum(best - 2, 1)
    return each_item(
        partial(_complete, scales=scales), (pairs.T, is_linked, lots), shared, len(lots)
    )


def _complete(item: tuple[Array, ...], shared: tuple[Array, ...], scales: bool) -> Completed:
    (pair, is_linked, lot), (points, threshold, wanted) = item, shared
    numbers, zero = lax.iota(jnp.int32, points.shape[1]), jnp.int32(0)

    def match(index: Array) -> list[Array]:
        return list(lax.dynamic_index_in_dim(points, index, 1, False, allow_negative_indices=False))

    def linked() -> Completed:
        ends = [match(index) for index in pair]
        is_common = _common(list(points), ends, threshold, scales)
        is_common &= (numbers != pair[0]) & (numbers != pair[1])
        # In the order of these keys, the neighbours are drawn without replacement.
        keys = stored(jnp.where(is_common, _shuffled(numbers, mix(lot)), _NONE))

        def after(least: Array) -> tuple[Array, Array]:
            is_left = (keys >= least) & (keys < _NONE)
            return sum_and_least(is_left.astype(jnp.int32), jnp.where(is_left, keys, _NONE))

        def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, third, best = state
            index = _unshuffled(key, mix(lot))
            pose = jnp.stack(in_one_loop(TRIANGLE_FITS[scales], [*ends, match(index)]))
            score = _score(pose, points, threshold)
            return (
                after(key + 1)[1],
                jnp.where(score > best, index, third),
                jnp.maximum(score, best),
            )

        common, first = after(jnp.uint32(0))
        tries = jnp.where(common < wanted, 0, jnp.minimum(-(-common // wanted), _MOST_TRIANGLES))
        start = varying_like((first, zero, zero), (item, shared))
        _, third, score = lax.fori_loop(zero, tries, step, start)
        share = wanted.astype(jnp.float32) / jnp.maximum(common, wanted).astype(jnp.float32)
        miss = jnp.where(tries > 0, (1 - share) ** tries.astype(jnp.float32), 0)
        return Completed(third, score, 1 + tries, 1 - miss)

    nothing = varying_like(Completed(zero, zero, zero, jnp.float32(1)), (item, shared))
    return either(is_linked, linked, lambda: nothing)


def _common(points: vec3.Vec, ends: vec3.Mat, threshold: Array, scales: bool) -> Array:
    """The matches that could be inliers with both ends. It is the samples' screen, with no roots.

    For lengths x and y, |y - x| <= s gives (y^2 - x^2)^2 <= 2 s^2 (x^2 + y^2). An unknown scale is
    taken from the ends, whose own error grows with x over their distance b: s^2 becomes
    2 s^2 (1 + x^2 / b^2).
    """

    def squares(a: vec3.Vec, b: vec3.Vec) -> tuple[Array, Array]:
        gaps = vec3.subtract(a, b)
        return vec3.dot(gaps[:3], gaps[:3]), vec3.dot(gaps[3:], gaps[3:])

    base, image = squares(*ends)
    inverse = 1 / base
    ratio, slack = stored((image * inverse, 8 * threshold * threshold))

    def agrees(end: vec3.Vec) -> Array:
        x, y = squares(points, end)
        x, room = (ratio * x, 2 * slack * (1 + x * inverse)) if scales else (x, slack)
        return (y - x) * (y - x) <= room * (x + y)

    return agrees(ends[0]) & agrees(ends[1])


def _score(pose: Array, points: Array, threshold: Array) -> Array:
    """MSAC's, in 64ths of an inlier, since only sums of integers vectorise."""
    margins = 64 - squared_residuals(pose, points) * (64 / threshold**2)
    whole = lax.bitcast_convert_type(jnp.where(margins > 0, margins, 0).astype("f4") + 2**23, "i4")
    return sum(sum_together([whole & 127, whole >> 31]), jnp.int32(0))


def _shuffled(numbers: Array, lot: Array) -> Array:
    return (numbers.astype(jnp.uint32) * np.uint32(_ODD[0]) ^ lot) * np.uint32(_ODD[1])


def _unshuffled(key: Array, lot: Array) -> Array:
    first, second = (np.uint32(pow(odd, -1, 2**32)) for odd in _ODD)
    return ((key * second ^ lot) * first).astype(jnp.int32)
