"""A scan made ready for registration: centred, in units of the voxel, thinned and described."""

from dataclasses import dataclass

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_rows, padded_size
from cloudreg.scans.sight import Sight
from cloudreg.scans.surface import Surface
from cloudreg.scans.thinning import subsample, thin, voxel_for
from cloudreg_kernels.scans.descriptors import describe
from cloudreg_kernels.transforms import Similarity

_COARSE_POINTS, _MOST_COARSE_POINTS = 6000, 30_000
_MOST_FINE_POINTS = 500_000
FINE_VOXEL = 0.25
_NORMAL_RADIUS = 2.5
_DESCRIPTOR_RADIUS, _DESCRIPTOR_NEIGHBOURS = 5.0, 96


@dataclass(frozen=True, eq=False)
class Station:
    from_file: Similarity  # the file's coordinates into those of the fields below
    coarse: Surface  # a point to a voxel
    descriptors: np.ndarray  # of the coarse points, float32, with rows of zeros as padding
    fine: Surface
    sight: Sight | None  # None where the scanner did not stand at the file's origin


def shared_voxel(clouds: list[np.ndarray]) -> float:
    """One voxel for all, since descriptors compare only at one size."""
    centred = [points - _centre(points) for points in clouds]
    voxel = float(np.exp(np.mean([np.log(voxel_for(c, _COARSE_POINTS)) for c in centred])))
    return max(voxel, *(voxel_for(points, _MOST_COARSE_POINTS) for points in centred))


def prepare(points: np.ndarray, voxel: float) -> Station:
    from_file = Similarity(np.float64(1 / voxel), np.eye(3), -_centre(points) / voxel)
    fine = thin(from_file.apply(points), FINE_VOXEL)
    coarse = Surface.through(thin(fine, 1.0), _NORMAL_RADIUS)
    return Station(
        from_file,
        coarse,
        _descriptors(coarse),
        Surface.through(subsample(fine, _MOST_FINE_POINTS), _NORMAL_RADIUS),
        Sight.if_scanned_from(from_file.translation, fine),
    )


def _centre(points: np.ndarray) -> np.ndarray:
    return np.median(subsample(points, 100_000), axis=0)


def _descriptors(surface: Surface) -> np.ndarray:
    rows = padded_size(len(surface), least=8192)
    found = surface.search.nearest(surface.points, _DESCRIPTOR_NEIGHBOURS, _DESCRIPTOR_RADIUS)
    points, normals = (array.astype(np.float32) for array in surface.padded(rows))
    return in_float64(describe, points, normals, pad_rows(found, rows, -1))
