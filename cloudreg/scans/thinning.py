"""Voxel grids, and the choice of a voxel from the data."""

import numpy as np

_REACH = 1 << 20  # voxels from the origin; three indices then fit one 64-bit key
_SAMPLE = 300_000
_MOST_KEPT = 0.5  # of the distinct points: a finer grid would show the scan pattern, not the site


def thin(points: np.ndarray, voxel: float) -> np.ndarray:
    """The centroid of each occupied voxel, for points near the origin. Far strays are dropped."""
    keys, near = _keys(points, voxel)
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sums = [np.bincount(cell, points[near, axis]) for axis in range(3)]
    return np.stack(sums, axis=1) / counts[:, None]


def voxel_for(points: np.ndarray, count: int) -> float:
    """The voxel that leaves about `count` of the points, or half of them if that is fewer."""
    points = distinct_rows(subsample(points, _SAMPLE))
    wanted = min(count, _MOST_KEPT * len(points))
    radius = float(np.median(np.linalg.norm(points, axis=1)))
    low, high = radius * 1e-4, radius * 4
    for _ in range(11):  # to within 1%
        middle = np.sqrt(low * high)
        if np.count_nonzero(np.diff(np.sort(_keys(points, middle)[0]))) >= wanted:
            low = middle
        else:
            high = middle
    return float(high)


def distinct_rows(points: np.ndarray) -> np.ndarray:
    as_bytes = np.ascontiguousarray(points).view(f"V{points.itemsize * 3}")[:, 0]
    return points[np.unique(as_bytes, return_index=True)[1]]


def subsample(array: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows, in order. Chosen at random: a stride can beat with a scan pattern."""
    if len(array) <= count:
        return array
    return array[np.sort(np.random.default_rng(0).choice(len(array), count, replace=False))]


def _keys(points: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    cells = np.floor(points / voxel)
    near = (np.abs(cells) < _REACH).all(1)
    x, y, z = (cells[near].astype(np.int64) + _REACH).T
    return (x << 42) | (y << 21) | z, near
