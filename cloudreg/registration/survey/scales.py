"""The unknown scale of a cloud, found by matching it at a ladder of sizes.

Each cloud's own voxel leaves about as many points, so the ratio of two voxels is the scale if
both cover the same ground. The ladder reaches nearly five times either side of that.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cloudreg.registration.layout.comparisons import best_of
from cloudreg.registration.layout.model import NEGLIGIBLE
from cloudreg.registration.pair.alignment import ROUGH, align
from cloudreg.registration.pair.fits import PairFit, fits, shortlist
from cloudreg.registration.pair.from_descriptors import QUICK, THOROUGH, Effort, proposals
from cloudreg.registration.station.reading.scan import Scan
from cloudreg.registration.station.station import Station, described
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model

_RUNG, _STRETCH = 2**0.25, 0.1  # descriptors and links bear half a rung of error
_FINEST = -4  # rungs below a cloud's own voxel
_NEAR, _FAR = range(-3, 4), [*range(-9, -3), *range(4, 10)]
_STAGES = ((_NEAR, QUICK), (_FAR, QUICK), (_NEAR, THOROUGH), (_FAR, THOROUGH))
_POSES, _FINISHED, _MOST_PARTNERS = 8, 2, 4
_STAGE = "looking for the scale"


def unit_lengths(
    scans: Sequence[Scan], given: dict[int, float], model: Model, work: Work
) -> np.ndarray:
    """The length of each scan's unit, starting from those `given`.

    Scans that match none of those start afresh from a unit of their own, so that a stray file
    keeps no others apart.
    """
    work = replace(work, store=None)  # only the result is worth keeping
    stations = work.each(_STAGE, lambda scan: described(scan, scan.voxel, model.tilts, work), scans)
    known, queue, tries = dict(given), list(given), np.zeros(len(scans))
    while left := [index for index in range(len(scans)) if index not in known]:
        if not queue:
            first = min(given)
            known[left[0]] = given[first] * scans[first].voxel / scans[left[0]].voxel
            queue.append(left.pop(0))
            tries = np.minimum(tries, _MOST_PARTNERS - 1)
        target = queue.pop(0)
        for source in left:
            if tries[source] < _MOST_PARTNERS:
                tries[source] += 1
                if scale := work.run(_scale, stations[source], stations[target], model, work):
                    in_files = scale * scans[target].voxel / scans[source].voxel
                    known[source] = in_files * known[target]
                    queue.append(source)
    return np.array([known[index] for index in range(len(scans))])


def _scale(source: Station, target: Station, model: Model, work: Work) -> float | None:
    """The scale of the first pose that is all but sure. Each station is in its own voxels."""
    if source.is_blank or target.is_blank:
        return None
    finest = [
        max(_FINEST, round(np.log(one.scan.least_voxel / one.scan.voxel) / np.log(_RUNG)))
        for one in (source, target)
    ]
    for rungs, effort in _STAGES:
        theirs = [max(-rung // 2, finest[1], finest[0] - rung) for rung in rungs]
        voxels = [(_RUNG ** (level + rung), _RUNG**level) for level, rung in zip(theirs, rungs)]
        for station, sizes in zip((source, target), zip(*voxels)):
            work.each(_STAGE, station.keypoints, sorted(set(sizes)))
        found = work.each(_STAGE, partial(_fits, source, target, model, effort), voxels)
        odds, best = best_of([fit for some in found for fit in some], source, target, model)
        if best and odds > NEGLIGIBLE / 2:
            return float(best.fit.pose.scale)
    return None


def _fits(
    source: Station, target: Station, model: Model, effort: Effort, voxels: tuple[float, float]
) -> list[PairFit]:
    """The best fits with the two stations described at these voxels, which is one trial scale."""
    ours, theirs = source.keypoints(voxels[0]), target.keypoints(voxels[1])
    if ours.surface.is_blank or theirs.surface.is_blank:
        return []
    levelled = not model.tilts or (source.stands_on_z and target.stands_on_z and effort is QUICK)
    poses = proposals(ours, theirs, model, replace(effort, poses=_POSES), levelled, _STRETCH)
    if len(poses.scale) == 0:
        return []
    rung = voxels[1] / voxels[0]
    poses = replace(poses, scale=poses.scale * rung, translation=poses.translation * voxels[1])
    source = replace(source, voxel=rung)  # as long as it is in the target's frame
    poses, _ = align(poses, source, target, model, ROUGH._replace(steps=10))
    poses = poses[np.abs(np.log(poses.scale / rung)) < np.log(_RUNG)]
    if len(poses.scale) == 0:
        return []
    found = fits(shortlist(poses, source, target, model, _FINISHED), source, target, model)
    return [fit for fit in found if abs(np.log(fit.pose.scale / rung)) < np.log(_RUNG)]
