"""A cloud as the user gives it, read a chunk at a time so that its size does not matter."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import formats, open3d_bridge
from cloudreg.io.cloud import CHUNK, Cloud, Source, valid
from cloudreg.registration.station.sources import stored_pose
from cloudreg.registration.station.thinning import (
    distinct_rows,
    even_sample,
    subsample,
    thin,
    voxel_for,
)
from cloudreg_kernels.dtypes import host_array
from cloudreg_kernels.errors import CloudregError

_FEWEST_POINTS = 100
_SAMPLE = 200_000
COARSE_POINTS, MOST_COARSE_POINTS = 6000, 30_000


@dataclass(frozen=True, eq=False)
class Scan:
    """What one reading tells of a cloud. Lengths are in its own unit."""

    label: str  # for messages
    chunks: Callable[[], Iterator[np.ndarray]]  # reads the valid points again
    centroid: np.ndarray
    centre: np.ndarray  # the median, which strays do not move
    origin: np.ndarray  # of its own frame, where a scanner would have stood
    voxel: float  # leaves about COARSE_POINTS
    least_voxel: float  # leaves MOST_COARSE_POINTS, or shows the scan pattern

    def thinned(self, voxel: float, most: float = np.inf) -> np.ndarray:
        """Voxel centroids, about `centre`."""
        return thin((points - self.centre for points in self.chunks()), voxel, most)


def open_scan(label: str, cloud: Any) -> Scan:
    """Read a path, an (n, 3) array, a `Cloud` or an Open3D cloud from end to end."""
    if isinstance(cloud, str | os.PathLike):
        source = cloud if isinstance(cloud, Source) else Source(Path(cloud))
        label = os.fspath(cloud) + ("" if source.scan is None else f", scan {source.scan}")
        chunks = partial(_of_file, source)
    else:
        chunks = partial(_of_array, _array(label, cloud))
    sample, centroid = even_sample(chunks(), _SAMPLE)
    sample = distinct_rows(sample)
    if len(sample) < _FEWEST_POINTS:
        raise CloudregError(
            f"{label}: has {len(sample)} distinct valid points, "
            f"and registration needs {_FEWEST_POINTS}"
        )
    centre = np.median(subsample(sample, 20_000), axis=0)
    voxels = (voxel_for(sample - centre, kept) for kept in (COARSE_POINTS, MOST_COARSE_POINTS))
    return Scan(label, chunks, centroid, centre, stored_pose(cloud)[:3, 3], *voxels)


def shared_voxel(scans: Sequence[Scan], scales: np.ndarray) -> float:
    """One voxel for all, since descriptors compare only at one size.

    Args:
        scales: The length of each scan's unit in the voxel's.
    """
    voxel = float(np.exp(np.median(np.log(scales * [scan.voxel for scan in scans]))))
    least = scales * [scan.least_voxel for scan in scans]
    # A pair must suit its sparser scan, but one stray file must not blur a whole survey.
    return max([voxel, *(least if len(scans) == 2 else least[least < 2 * voxel])])


def check_voxel(scan: Scan, voxel: float) -> None:
    """Refuse a voxel of the user's that is far from anything that could work."""
    if not scan.least_voxel / 2 <= voxel <= 8 * scan.voxel:
        raise CloudregError(
            f"{scan.label}: a voxel of {voxel:.3g} does not suit it; choose one from "
            f"{scan.least_voxel * 0.505:.3g} to {7.9 * scan.voxel:.3g}, in the file's unit"
        )


def _array(label: str, cloud: Any) -> np.ndarray:
    if open3d_bridge.is_point_cloud(cloud):
        cloud = Cloud.from_open3d(cloud)
    points = host_array(label, cloud.points if isinstance(cloud, Cloud) else cloud)
    if points.ndim != 2 or points.shape[1] != 3:
        raise CloudregError(f"{label} must have shape (n, 3); got {points.shape}")
    return points


def _of_file(source: Source) -> Iterator[np.ndarray]:
    return (valid(chunk.points) for chunk in formats.chunks(source, bare=True))


def _of_array(points: np.ndarray) -> Iterator[np.ndarray]:
    starts = range(0, len(points), CHUNK)
    return (valid(points[start : start + CHUNK].astype(float, copy=False)) for start in starts)
