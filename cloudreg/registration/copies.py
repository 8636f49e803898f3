"""Stations that were given twice, perhaps in another format or moved."""

from collections.abc import Sequence

import numpy as np

from cloudreg.registration.station.reading.scan import Scan

_FLOAT32 = 3e-7  # of the coordinates' size


def copies_among(scans: Sequence[Scan]) -> dict[int, int]:
    """For each copy, the first station that has the same points."""
    originals: dict[int, list[int]] = {}
    found = {}
    for node, scan in enumerate(scans):
        alike = originals.setdefault(scan.count, [])
        if (first := next((k for k in alike if _are_one(scans[k], scan)), None)) is None:
            alike.append(node)
        else:
            found[node] = first
    return found


def _are_one(one: Scan, other: Scan) -> bool:
    """Whether their first points lie equally far from their centroids, as noise never does."""
    if np.abs(one.centroid - other.centroid).max() < 1e-9 * one.voxel:  # in any order
        return True
    ours, theirs = (
        np.linalg.norm(x.first - x.centroid, axis=1) * x.unit.metres for x in (one, other)
    )
    rounding = sum(x.step * x.unit.metres for x in (one, other)) + 3 * _FLOAT32 * ours.max()
    return bool(np.abs(ours - theirs).max() <= rounding)
