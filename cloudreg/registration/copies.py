"""Stations that were given twice, perhaps in another format or moved."""

from collections.abc import Sequence

import numpy as np

from cloudreg.registration.station.reading.scan import Scan

_FLOAT32 = 3e-7  # of the coordinates' size


def copies_among(scans: Sequence[Scan]) -> dict[int, int]:
    """For each copy, the first station that has the same points."""
    counts, centroids = np.array([x.count for x in scans]), np.array([x.centroid for x in scans])
    # The first point alone rules out nearly every pair, many at a time.
    arms = np.array([_arms(scan)[0] for scan in scans])
    slack = np.array([_rounding(scan) for scan in scans])
    found: dict[int, int] = {}
    for node, scan in enumerate(scans):
        may_be = np.abs(arms - arms[node]) <= slack + slack[node]
        may_be |= np.abs(centroids - scan.centroid).max(1) < 1e-6 * scan.voxel
        earlier = np.flatnonzero((may_be & (counts == scan.count))[:node]).tolist()
        if originals := [k for k in earlier if k not in found and _are_one(scans[k], scan)]:
            found[node] = originals[0]
    return found


def _are_one(one: Scan, other: Scan) -> bool:
    """Whether their first points lie equally far from their centroids, as noise never does."""
    if np.abs(one.centroid - other.centroid).max() < 1e-9 * one.voxel:  # in any order
        return True
    return bool(np.abs(_arms(one) - _arms(other)).max() <= _rounding(one) + _rounding(other))


def _arms(scan: Scan) -> np.ndarray:
    return np.linalg.norm(scan.first - scan.centroid, axis=1) * scan.unit.metres


def _rounding(scan: Scan) -> float:
    return scan.step * scan.unit.metres + 1.5 * _FLOAT32 * _arms(scan).max()
