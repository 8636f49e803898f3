"""Every pose that might join two stations, with no initial guess."""

from dataclasses import dataclass, replace

import numpy as np

from cloudreg.geodesy.differential import concatenated
from cloudreg.registration.pair import from_descriptors, from_structure
from cloudreg.registration.pair.evidence import pair_voxel
from cloudreg.registration.pair.fits import PairFit, fits, shortlist
from cloudreg.registration.pair.from_descriptors import QUICK, THOROUGH, Effort
from cloudreg.registration.pair.poses import nearest_in_model
from cloudreg.registration.station.reading.scan import shared_voxel
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity


@dataclass(frozen=True)
class Depth:
    """How hard a search looks for poses."""

    turns: int  # from the floor plans
    shifts: int  # for each four turns
    matching: Effort | None  # of descriptors
    kept: int  # poses that are finished and measured
    worst: float = np.inf  # see `shortlist`
    reach: float = 1.0  # see `from_structure.proposals`


PLANS = Depth(turns=4, shifts=64, matching=None, kept=8, worst=0.04)
FAR = Depth(turns=8, shifts=96, matching=None, kept=20, reach=1.5)
SHAPES = Depth(turns=0, shifts=0, matching=QUICK, kept=8)
DEEP = Depth(turns=12, shifts=128, matching=THOROUGH, kept=24)


def search(
    source: Station, target: Station, model: Model, depth: Depth, fixed_voxel: bool = False
) -> list[PairFit]:
    """Search for poses of the source in the target, and return distinct fits, good or not.

    Args:
        fixed_voxel: Match descriptors at the survey's voxel, and not at one that suits the pair.
    """
    found = []
    if source.plan and target.plan and depth.turns:
        options = pair_voxel(source, target), depth.turns, depth.shifts, depth.reach
        found.append(from_structure.proposals(source.plan, target.plan, *options))
    if depth.matching:
        found += _by_descriptors(source, target, model, depth.matching, fixed_voxel)
    found = [
        shortlist(nearest_in_model(model, poses), source, target, model, depth.kept, depth.worst)
        for poses in found
        if len(poses.scale)
    ]
    found = [poses for poses in found if len(poses.scale)]
    return fits(concatenated(found), source, target, model) if found else []


def _by_descriptors(
    source: Station, target: Station, model: Model, effort: Effort, fixed_voxel: bool
) -> list[Similarity]:
    scales = np.array([station.from_file.scale for station in (source, target)])
    wanted = 1.0 if fixed_voxel else shared_voxel([source.scan, target.scan], scales)
    # Whole steps, so that a station is described once for many partners.
    voxel = float(2 ** (np.round(2 * np.log2(wanted)) / 2))
    ours, theirs = source.keypoints(voxel), target.keypoints(voxel)
    if ours.surface.is_blank or theirs.surface.is_blank:
        return []
    levelled = not model.tilts or (source.stands_on_z and target.stands_on_z)
    # Scans that look levelled may still lie on their side, so a long search tries both ways.
    ways = {levelled, not model.tilts} if effort is THOROUGH else {levelled}
    poses = concatenated(
        from_descriptors.proposals(ours, theirs, model, effort, way) for way in ways
    )
    return [replace(poses, translation=poses.translation * voxel)]
