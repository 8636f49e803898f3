"""Voxel grids, and the choice of a voxel from the data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_REACH = 1 << 20  # voxels from the origin; three indices then fit one 64-bit key
_MOST_KEPT = 0.5  # of the distinct points: a finer grid would show the scan pattern, not the site

_Cells = tuple[np.ndarray, np.ndarray]  # keys (n,), and a row (n,) for each sum


class Sample(NamedTuple):
    points: np.ndarray
    centroid: np.ndarray  # of the whole stream


def thin(chunks: Iterable[np.ndarray], voxel: float, most: float = np.inf) -> np.ndarray:
    """The centroid of each occupied voxel, for points near the origin. Far strays are dropped.

    Beyond `most` voxels, an evenly scattered share of them is kept, so memory stays bounded.
    """
    keys, sums, sieve = np.empty(0, np.int64), np.empty((4, 0)), 0
    for points in chunks:
        new, added = cell_totals(points, voxel, [*points.T, np.ones(len(points))])
        if len(keys):
            new, added = _totals(np.concatenate([keys, new]), np.hstack([sums, added]))
        keys, sums = new, added
        while True:
            kept = _scrambled(keys) >= sieve
            keys, sums = keys[kept], sums[:, kept]
            if len(keys) <= most:
                break
            sieve += ((1 << 32) - sieve) // 8
    return np.ascontiguousarray((sums[:3] / sums[3]).T)


def thin_by_range(points: np.ndarray, angle: float, widest: float, most: int) -> np.ndarray:
    """Voxel centroids for a scan about its scanner, with voxels that look about `angle` wide.

    So a small room keeps its detail in a station that also sees a street. No voxel is wider than
    `widest`, and none is narrower than at the median range, where more detail would be noise.
    """
    squares = np.einsum("ij,ij->i", points, points)
    narrowest = min(angle * float(np.sqrt(np.median(subsample(squares, 10_000)))), widest)
    # The voxels grow by steps of sqrt(2), down from the widest.
    deepest = round(2 * np.log2(widest / narrowest))
    with np.errstate(divide="ignore"):
        wanted = np.log2((widest / angle) ** 2 / squares.astype(np.float32))
    levels = np.clip(np.rint(wanted), 0, deepest).astype(np.int8)
    shells = [
        thin([points.compress(levels == k, 0)], widest * 2 ** (-k / 2), most)
        for k in range(deepest + 1)
    ]
    return subsample(np.concatenate(shells), most)


def storage_step(points: np.ndarray) -> float:
    """The step to which the coordinates were rounded, or 0 if they show none."""
    steps = []
    for along in subsample(points, 20_000).T:
        gaps = np.diff(np.unique(along))
        # On a lattice most neighbouring values are one step apart, give or take float32.
        usual = float(np.median(gaps)) if len(gaps) >= 10 else 0.0
        steps.append(usual if usual and np.mean(abs(gaps - usual) < 0.01 * usual) > 0.5 else 0.0)
    return min(steps)


def cell_totals(points: np.ndarray, voxel: float, values: Iterable[np.ndarray]) -> _Cells:
    """Each row of values (n,), summed over the points of each occupied voxel."""
    keys, near = _keys(points, voxel)
    return _totals(keys, values if near.all() else [row[near] for row in values])


def voxel_for(points: np.ndarray, count: int) -> float:
    """The voxel that leaves about `count` of distinct, centred points, or half if that is fewer."""
    wanted = min(count, _MOST_KEPT * len(points))
    radius = float(np.median(np.linalg.norm(subsample(points, 10_000), axis=1)))
    low, high, voxel = radius * 1e-4, radius * 4, radius * 3 / wanted**0.5
    for _ in range(12):
        excess = (1 + np.count_nonzero(np.diff(np.sort(_keys(points, voxel)[0])))) / wanted
        if abs(excess - 1) < 0.02:
            break
        low, high = (voxel, high) if excess > 1 else (low, voxel)
        guess = voxel * excess**0.6  # a surface would take 0.5, and sparse edges take more
        voxel = guess if low < guess < high else (low * high) ** 0.5
    return float(voxel)


def distinct_rows(points: np.ndarray) -> np.ndarray:
    x, y, z = np.ascontiguousarray(points).view(np.uint64).T
    order = np.argsort(x + y * np.uint64(0x9E3779B97F4A7C15) + (z >> np.uint64(7)) + z)
    repeated = np.zeros(len(points), bool)
    repeated[order[1:]] = (points[order[1:]] == points[order[:-1]]).all(1)
    return points[~repeated]


def subsample(array: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows, in order.

    They are chosen at random, since a stride can alias a scan.
    """
    if len(array) <= count:
        return array
    return array[np.sort(np.random.default_rng(0).choice(len(array), count, replace=False))]


def even_sample(chunks: Iterable[np.ndarray], count: int) -> Sample:
    """A uniform random sample of at most `count` points from a stream of any length."""
    rng = np.random.default_rng(0)
    seen, total, sample, lots = 0, np.zeros(3), np.empty((0, 3)), np.empty(0)
    for points in chunks:
        seen, total = seen + len(points), total + np.einsum("ij->j", points)
        sampled = rng.random(len(points))
        every = np.concatenate([lots, sampled])
        bar = np.partition(every, count)[count] if len(every) > count else 1.0
        kept = sample.compress(lots < bar, 0), points.compress(sampled < bar, 0)
        sample = np.concatenate(kept)
        lots = every[every < bar]
    return Sample(sample, total / max(seen, 1))


def _keys(points: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    cells = np.floor(points / voxel)
    near = np.ones(len(points), bool)
    if max(cells.max(initial=0), -cells.min(initial=0)) >= _REACH:
        near = (np.abs(cells) < _REACH).all(1)
        cells = cells[near]
    x, y, z = (cells.astype(np.int64) + _REACH).T
    return (x << 42) | (y << 21) | z, near


def _totals(keys: np.ndarray, values: Iterable[np.ndarray]) -> _Cells:
    distinct, cell = np.unique(keys, return_inverse=True)
    return distinct, np.array([np.bincount(cell, row, len(distinct)) for row in values], float)


def _scrambled(keys: np.ndarray) -> np.ndarray:
    """A 32-bit hash of each key."""
    mixed = keys.view(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed >> np.uint64(32)
