"""A scan made ready for registration: centred, in units of the voxel, thinned and described."""

from dataclasses import dataclass, replace

import numpy as np

from cloudreg.registration.station.keypoints import NORMAL_RADIUS, Sketch
from cloudreg.registration.station.panorama import Sight
from cloudreg.registration.station.scan import Scan
from cloudreg.registration.station.surface import MOST_POINTS, Surface
from cloudreg_kernels.scans.descriptors import in_a_mirror
from cloudreg_kernels.transforms import Similarity

FINE_VOXEL = 0.25


@dataclass(frozen=True, eq=False)
class Station:
    from_file: Similarity  # the file's coordinates into those of the fields below
    centroid: np.ndarray  # of all the file's points
    sketch: Sketch
    fine: Surface
    sight: Sight | None  # None where the scanner did not stand at the file's origin

    @property
    def coarse(self) -> Surface:
        return self.sketch.surface

    @property
    def is_blank(self) -> bool:
        return self.coarse.is_blank or self.fine.is_blank


def into_voxels(scan: Scan, voxel: float) -> Similarity:
    return Similarity(np.float64(1 / voxel), np.eye(3), -scan.centre / voxel)


def prepare(scan: Scan, voxel: float) -> Station:
    from_file = into_voxels(scan, voxel)
    fine = scan.thinned(FINE_VOXEL * voxel, MOST_POINTS) / voxel
    sight = Sight.if_scanned_from(from_file.apply(scan.origin), fine)
    scanner = sight.scanner if sight else None
    surface = Surface.through(fine, NORMAL_RADIUS, scanner)
    return Station(
        from_file, from_file.apply(scan.centroid), Sketch.of(fine, scanner), surface, sight
    )


def mirrored(station: Station) -> Station:
    """The station with y reversed, as a left-handed system would give it."""
    flip, sight, sketch = np.array([1, -1, 1]), station.sight, station.sketch
    coarse, fine = (
        Surface(one.points * flip, one.normals * flip, one.roughness, one.sided)
        for one in (station.coarse, station.fine)
    )
    return replace(
        station,
        sketch=Sketch(coarse, in_a_mirror(sketch.shapes), sketch.levelled),
        fine=fine,
        sight=sight and Sight(sight.scanner * flip, sight.clear[:, ::-1]),
    )
