"""Poses that are known beforehand: the user's, the files' own, or those that other links imply."""

from dataclasses import replace

import numpy as np

from cloudreg.geodesy.differential import concatenated
from cloudreg.registration import limits
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import FINE, ROUGH, align
from cloudreg.registration.pair.evidence import Balance, pair_voxel
from cloudreg.registration.pair.fits import RANKING_SAMPLES, PairFit, fits
from cloudreg.registration.pair.poses import IDENTITY, distance
from cloudreg.registration.station.samples import SAMPLES
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity


def rough_overlap(pose: Similarity, source: Station, target: Station, within: float) -> float:
    """The share of the smaller station that lies `within` so many voxels of the other's surface."""
    if np.linalg.norm(pose.translation) > pose.scale * source.radius + target.radius:
        return 0.0
    slack = np.array([within * pair_voxel(source, target) / limits.AGREEMENT])
    areas = evidence.measure(pose[None], slack, source, target, RANKING_SAMPLES)
    return float(areas.agreeing[0]) / (2 * min(source.area, target.area))


def follow(
    pose: Similarity, source: Station, target: Station, model: Model, within: float
) -> list[tuple[PairFit, bool]]:
    """Refine a known pose. Each fit comes with whether it stayed `within` so many voxels of it."""
    starts = pose[None]
    if within > FINE.widest:
        # A wide loss may also lead a good pose astray, so that one is tried as it is too.
        wide = ROUGH._replace(widest=2 * within, steps=12)
        near, _ = align(starts, source, target, replace(model, scales=False), wide)
        starts = concatenated([starts, near])
    found = fits(starts, source, target, model)
    stayed = (distance(fit.pose, pose, source.outline) < within * source.voxel for fit in found)
    return list(zip(found, map(bool, stayed)))


def implied_balance(pose: Similarity, source: Station, target: Station, model: Model) -> Balance:
    """The areas under a pose that a chain of other links implies.

    A chain drifts. So where enough agrees, ICP may move the pose a little if that helps it.
    """
    voxel, start = pair_voxel(source, target), pose[None]

    def balance(pose: Similarity, slack: float) -> Balance:
        areas = evidence.measure(pose, np.array([slack * voxel]), source, target, SAMPLES)
        return Balance.of(areas, 0)

    loose = np.array([limits.MOST_SLACK * voxel])
    areas = evidence.measure(start, loose, source, target, RANKING_SAMPLES)
    rough = Balance.of(areas, 0)
    if rough.agreeing < 2 * limits.LEAST_OFF_MAIN_PLANES * voxel**2:
        return balance(start, limits.MOST_SLACK) if rough.against else rough
    if areas.misfit[0] < limits.MISFIT_MARGIN / 2 * rough.agreeing:  # no drift
        return balance(start, 2 * limits.LEAST_SLACK)
    moved, rmse = align(start, source, target, replace(model, scales=False), FINE)
    slack = float(np.clip(rmse[0] / voxel, 2 * limits.LEAST_SLACK, limits.MOST_SLACK))
    stayed = distance(moved, pose, source.outline)[0] < limits.ALIGNED_WITHIN * source.voxel
    tried = [start, moved] if stayed else [start]
    return min((balance(one, slack) for one in tried), key=lambda found: found.contradiction)


def stored_pose(source: Station, target: Station) -> tuple[Similarity, float]:
    """The pose that leaves the files as they are, and the voxels that it may be off by."""
    units = replace(IDENTITY, scale=np.float64(source.scan.unit.metres / target.scan.unit.metres))
    pose = replace(target.from_file @ units @ source.from_file.inverse(), scale=np.float64(1))
    at_one_place = np.linalg.norm(pose.translation) < source.voxel
    coincident = source.has_viewpoint and target.has_viewpoint and at_one_place
    return pose, limits.COINCIDENT_WITHIN if coincident else limits.ALIGNED_WITHIN
