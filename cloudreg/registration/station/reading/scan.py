"""A cloud as the user gives it, read once and a chunk at a time, whatever its size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cloudreg.io.cloud import Cloud, Detail
from cloudreg.io.rounding import storage_steps
from cloudreg.io.scanner import Mount
from cloudreg.io.units import Unit
from cloudreg.registration.bulk import Bulk
from cloudreg.registration.station.reading import sources
from cloudreg.registration.station.reading.thinning import (
    MOST_POINTS,
    distinct_rows,
    even_sample,
    subsample,
    thin,
    thin_by_range,
    voxels_for,
)
from cloudreg.registration.station.reading.viewpoint import find_viewpoint
from cloudreg.registration.targets.search import Findings, Sizes, TargetSearch
from cloudreg_kernels.core.errors import CloudregError

_FEWEST_POINTS, _FIRST_POINTS = 100, 1000
_KEPT_POINTS = 1_000_000  # several for each cell of a panorama
_MEASURED_POINTS = 150_000  # to choose voxels by
COARSE_POINTS, MOST_COARSE_POINTS = 6000, 30_000
FINE_VOXEL = 0.25  # voxels
_THINNING_ANGLE = np.radians(0.8)


@dataclass(frozen=True, eq=False)
class Scan:
    """What is kept of a cloud. Lengths are in its own unit."""

    label: str  # for messages
    thinned: Bulk[np.ndarray]  # (n, 3) finely, about `centre`
    centre: np.ndarray  # the scanner if that is known, and otherwise the median of the points
    has_viewpoint: bool
    centroid: np.ndarray  # of all the file's points
    steps: np.ndarray  # (3,) to which the file rounds each coordinate; 0 if it does not
    voxel: float  # leaves about COARSE_POINTS
    least_voxel: float  # leaves MOST_COARSE_POINTS, or shows the scan pattern
    findings: Findings | None = None  # None if no targets were looked for
    count: int = 0  # of the valid points
    dropped: int = 0  # of the others
    first: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # points, as in the file
    unit: Unit = field(default_factory=Unit)
    has_system: bool = False  # whether its file states a coordinate system
    mount: Mount | None = None  # where its file gives the scanner's own axes
    fingerprint: str = ""  # of the file and of how it was read, where work is kept

    @property
    def step(self) -> float:
        """That to which it rounds all three."""
        return float(self.steps.min())

    @property
    def points(self) -> np.ndarray:
        return self.thinned.value


def open_scan(
    label: str, cloud: Any, sizes: Sizes | None = None, fewest: int = _FEWEST_POINTS
) -> Scan:
    """Read a path, an (n, 3) array, a `Cloud` or an Open3D cloud from end to end.

    Args:
        sizes: Those of the targets to look for on the way, if any.
        fewest: Distinct points. A cloud with fewer is refused.
    """
    label = sources.label_of(cloud, label)
    count, dropped, first = 0, 0, np.empty((0, 3))

    def chunks() -> Iterator[Cloud]:
        nonlocal count, dropped, first
        count, dropped, first = 0, 0, first[:0]
        for chunk in sources.chunks_of(label, cloud, Detail.INTENSITY if sizes else Detail.POINTS):
            count, dropped = count + len(chunk.points), dropped + chunk.dropped
            first = np.vstack([first, chunk.points[: _FIRST_POINTS - len(first)]])
            yield chunk

    search = sizes and TargetSearch(chunks, sizes)
    stream = search.read() if search else (chunk.points for chunk in chunks())
    points, centroid = even_sample(stream, _KEPT_POINTS)
    sample = distinct_rows(subsample(points, _MEASURED_POINTS))
    if len(sample) < fewest:
        raise CloudregError(
            f"{label}: has {len(sample)} distinct valid points, "
            f"and {'registration' if fewest == _FEWEST_POINTS else 'a target'} needs {fewest}"
        )
    median = np.median(subsample(sample, 20_000), axis=0)
    voxel, least = voxels_for(sample - median, [COARSE_POINTS, MOST_COARSE_POINTS])
    stated = sources.stated_viewpoint(label, cloud)
    guess = -median if stated is None else stated - median
    viewpoint = find_viewpoint(sample - median, guess, voxel, stated is not None)
    if viewpoint is None:
        centre, thinned = median, thin(points, FINE_VOXEL * voxel, centre=median)
    else:
        centre = median + viewpoint
        thinned = thin_by_range(points, centre, _THINNING_ANGLE, FINE_VOXEL * voxel, MOST_POINTS)
    known, steps = viewpoint is not None, storage_steps(sample)
    findings = search.finish(centre if known else None) if search else None
    return Scan(
        label,
        Bulk(thinned),
        centre,
        known,
        centroid,
        steps,
        voxel,
        least,
        findings,
        count,
        dropped,
        first,
    )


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
