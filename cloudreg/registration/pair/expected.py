"""Poses that are known beforehand: the user's, or the files' own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cloudreg.geodesy.differential import concatenated
from cloudreg.registration import limits
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import FINE, ROUGH, align
from cloudreg.registration.pair.evidence import pair_voxel
from cloudreg.registration.pair.fits import RANKING_SAMPLES, PairFit, fits
from cloudreg.registration.pair.poses import IDENTITY, distance
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity


class Expected(NamedTuple):
    pose: Similarity
    within: float  # voxels RMS that it may be off by
    source: Station

    def suits(self, pose: Similarity) -> bool:
        reach = self.within * self.source.voxel
        return bool(distance(pose, self.pose, self.source.outline) < reach)


def rough_overlap(pose: Similarity, within: float, source: Station, target: Station) -> float:
    """The share of the smaller station that lies `within` so many voxels of the other's surface."""
    if np.linalg.norm(pose.translation) > pose.scale * source.radius + target.radius:
        return 0.0
    slack = np.array([within * pair_voxel(source, target) / limits.AGREEMENT])
    areas = evidence.measure(pose[None], slack, source, target, RANKING_SAMPLES)
    return float(areas.agreeing[0]) / (2 * min(source.area, target.area))


def follow(
    pose: Similarity, within: float, source: Station, target: Station, model: Model
) -> list[PairFit]:
    """Refine a pose that is known `within` so many voxels."""
    starts = pose[None]
    if within > FINE.widest:
        # A wide loss may also lead a good pose astray, so that one is tried as it is too.
        wide = ROUGH._replace(widest=2 * within, steps=12)
        near, _ = align(starts, source, target, replace(model, scales=False), wide)
        starts = concatenated([starts, near])
    return fits(starts, source, target, model)


def stored_pose(source: Station, target: Station) -> Expected | None:
    """The pose that leaves the files as they are. None if each is in its scanner's frame."""
    units = replace(IDENTITY, scale=np.float64(source.scan.unit.metres / target.scan.unit.metres))
    pose = replace(target.from_file @ units @ source.from_file.inverse(), scale=np.float64(1))
    at_one_place = np.linalg.norm(pose.translation) < source.voxel
    coincident = source.has_viewpoint and target.has_viewpoint and at_one_place
    return None if coincident else Expected(pose, limits.ALIGNED_WITHIN, source)
