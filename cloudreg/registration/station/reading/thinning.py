"""Voxel grids, and the choice of a voxel from the data."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import roomy
from cloudreg_kernels.scans.voxels import Grid, centroids, voxels_leaving

MOST_POINTS = 1 << 18  # every table that kernels index into has this size, so they compile once
_MOST_KEPT = 0.5  # of the distinct points: a finer grid would show the scan pattern, not the site
_ORIGIN = np.zeros(3)


class Sample(NamedTuple):
    points: np.ndarray
    centroid: np.ndarray  # of the whole stream


def thin(
    points: np.ndarray, voxel: float, most: int = MOST_POINTS, centre: np.ndarray = _ORIGIN
) -> np.ndarray:
    """The centroid of each occupied voxel, about the centre. Far strays are dropped.

    Beyond `most` voxels, an evenly scattered share of them is kept.
    """
    return _centroids(points, Grid(centre, np.float64(voxel)), most)


def thin_by_range(
    points: np.ndarray, scanner: np.ndarray, angle: float, widest: float, most: int
) -> np.ndarray:
    """The same about a scanner, with voxels that look about `angle` wide.

    So a small room keeps its detail in a station that also sees a street. No voxel is wider than
    `widest`, and none is narrower than at the median range, where more detail would be noise.
    """
    usual = float(np.median(np.linalg.norm(subsample(points, 10_000) - scanner, axis=1)))
    deepest = round(2 * np.log2(widest / np.clip(angle * usual, widest / 1024, widest)))
    grid = Grid(scanner, np.float64(widest), np.float64(angle), np.int32(deepest))
    return _centroids(points, grid, most)


def voxels_for(points: np.ndarray, counts: list[int]) -> list[float]:
    """The voxels that leave about so many of distinct, centred points, or half if that is fewer."""
    wanted = np.minimum(counts, _MOST_KEPT * len(points))
    radius = np.median(np.linalg.norm(subsample(points, 10_000), axis=1))
    return in_float64(voxels_leaving, roomy(points), np.int32(len(points)), wanted, radius).tolist()


def distinct_rows(points: np.ndarray) -> np.ndarray:
    x, y, z = np.ascontiguousarray(points).view(np.uint64).T
    keys = x + y * np.uint64(0x9E3779B97F4A7C15) + (z >> np.uint64(7)) + z
    order, repeated = np.argsort(keys), np.zeros(len(points), bool)
    alike = np.flatnonzero(np.diff(keys.take(order)) == 0)
    repeated[order[alike + 1]] = (points[order[alike + 1]] == points[order[alike]]).all(1)
    return points.compress(~repeated, 0)


def subsample(array: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows, in order.

    They are chosen at random, since a stride can alias a scan.
    """
    if len(array) <= count:
        return array
    return array.take(_chosen_rows(len(array), count), 0)


@lru_cache(maxsize=16)  # large scans are first cut to one size
def _chosen_rows(rows: int, count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(rows, count, replace=False, shuffle=False))


def even_sample(chunks: Iterable[np.ndarray], count: int) -> Sample:
    """A uniform random sample of at most `count` points from a stream of any length."""
    rng, seen, total = np.random.default_rng(0), 0, np.zeros(3)
    held: list[tuple[np.ndarray, np.ndarray]] = []  # points, and their lots

    def drawn() -> tuple[np.ndarray, np.ndarray]:
        """The points with the lowest lots."""
        every = np.concatenate([np.empty(0, np.float32), *(lots for _, lots in held)])
        bar = np.partition(every, count)[count] if len(every) > count else 1.0
        sample, end = np.empty((np.count_nonzero(every < bar), 3)), 0
        for points, lots in held:
            rows = np.flatnonzero(lots < bar)
            points.take(rows, 0, sample[end : (end := end + len(rows))], "clip")
        return sample, every.compress(every < bar)

    for points in chunks:
        seen, total = seen + len(points), total + np.einsum("ij->j", points)
        held.append((points, rng.random(len(points), np.float32)))
        if sum(len(lots) for _, lots in held) > 2.5 * count:
            held = [drawn()]
    return Sample(drawn()[0], total / max(seen, 1))


def _centroids(points: np.ndarray, grid: Grid, most: int) -> np.ndarray:
    found, count = in_float64(centroids, roomy(points), np.int32(len(points)), grid, MOST_POINTS)
    return subsample(found[:count], most).copy()
