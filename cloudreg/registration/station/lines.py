"""Planes for a scan whose lines lie far apart, as those of a 16-beam lidar do."""

from dataclasses import replace

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.station.reading.thinning import thin
from cloudreg.registration.station.surface import Surface

MANY = 0.2  # share of the points that have no plane
_STEP, _RADIUS = 2.0, 20.0  # voxels: so thinned, a point's neighbours reach the next line


def across_lines(every: Surface, voxel: float) -> Surface:
    """The surface, with planes from farther round where a point's neighbours lie on a line."""
    lacking = np.isnan(every.roughness)
    if not MANY < lacking.mean() < 1:
        return every
    if every.oriented:  # noise spreads a line along its beams, into what seems a plane
        across = np.abs(np.sum(every.points * every.normals, 1))
        lacking |= across < 2 * limits.LEAST_INCIDENCE * np.linalg.norm(every.points, axis=1)
    usual = np.nanmedian(every.roughness)
    wide = Surface.through(thin(every.points, _STEP * voxel), _RADIUS * voxel, every.oriented)
    if wide.is_blank:
        return every
    rows = wide.search.nearest(every.points, 1, _STEP * voxel)[:, 0]
    is_flat = (rows >= 0) & (wide.roughness[rows] < limits.ROUGHEST_FLAT * usual)
    return replace(
        every,
        normals=np.where(lacking[:, None], wide.normals[rows], every.normals),
        roughness=np.where(lacking, np.where(is_flat, usual, np.nan), every.roughness),
        reach=np.where(lacking & is_flat, _STEP * voxel, every.reach),
    )
