"""The unknown scale of a cloud, found by matching it at a ladder of sizes.

Each cloud's own voxel leaves about as many points, so the ratio of two voxels is the scale if
both cover the same ground. The ladder reaches nearly five times either side of that.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import align_roughly
from cloudreg.registration.pair.from_descriptors import QUICK, THOROUGH, Effort, proposals
from cloudreg.registration.pair.poses import take
from cloudreg.registration.pair.verdict import judge
from cloudreg.registration.station.keypoints import Sketch
from cloudreg.registration.station.scan import Scan, shared_voxel
from cloudreg.registration.station.station import into_voxels, prepare
from cloudreg.registration.station.surface import MOST_POINTS
from cloudreg.registration.work import Work
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_RUNG, _STRETCH = 2**0.25, 0.1  # descriptors and links bear half a rung of error
_FINEST = -4  # rungs below a cloud's own voxel
_NEAR, _FAR = range(-3, 4), [*range(-9, -3), *range(4, 10)]
_STAGES = ((_NEAR, QUICK), (_FAR, QUICK), (_NEAR, THOROUGH), (_FAR, THOROUGH))
_RADII = (3.0, 3.0, 2.0, 2.0, 1.5, 1.5, 1.0, 1.0)
_POSES, _JUDGED, _MOST_PARTNERS = 8, 2, 4
_STAGE = "looking for the scale"


def unit_lengths(
    scans: Sequence[Scan], given: dict[int, float], model: Model, work: Work
) -> np.ndarray:
    """The length of each scan's unit, starting from those `given`; 1 where no match tells."""
    known, queue, tries = dict(given), list(given), np.zeros(len(scans))
    while queue:
        target = queue.pop(0)
        theirs = _Ladder(scans[target])
        for source in range(len(scans)):
            if source not in known and tries[source] < _MOST_PARTNERS:
                tries[source] += 1
                if scale := _scale(_Ladder(scans[source]), theirs, model, work):
                    known[source] = scale * known[target]
                    queue.append(source)
    return np.array([known.get(index, 1.0) for index in range(len(scans))])


class _Ladder:
    """One scan, described at voxels that are whole rungs from its own."""

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.finest = max(_FINEST, round(np.log(scan.least_voxel / scan.voxel) / np.log(_RUNG)))
        self.sketches: dict[int, Sketch] = {}

    def voxel(self, level: int) -> float:
        return self.scan.voxel * _RUNG**level

    def describe(self, levels: set[int], work: Work) -> None:
        if new := sorted(levels - self.sketches.keys()):
            points = self.scan.thinned(self.voxel(new[0]) / 3, MOST_POINTS)
            found = work.each(_STAGE, lambda level: Sketch.of(points / self.voxel(level)), new)
            self.sketches.update(zip(new, found))


def _scale(source: _Ladder, target: _Ladder, model: Model, work: Work) -> float | None:
    """The scale of the first pose that earns a good verdict."""
    for rungs, effort in _STAGES:
        theirs = [max(-rung // 2, target.finest, source.finest - rung) for rung in rungs]
        levels = [(level + rung, level) for level, rung in zip(theirs, rungs)]
        source.describe({ours for ours, _ in levels}, work)
        target.describe(set(theirs), work)
        found = work.each(_STAGE, partial(_best_pose, source, target, model, effort), levels)
        for _, pose in sorted(filter(None, found), key=lambda best: -best[0])[:_JUDGED]:
            scans, scales = (source.scan, target.scan), np.array([pose.scale, 1])
            voxels = shared_voxel(scans, scales) / scales
            a, b = work.each(_STAGE, lambda both: prepare(*both), list(zip(scans, voxels)))
            if a.is_blank or b.is_blank:
                continue
            verdict = judge(b.from_file @ pose @ a.from_file.inverse(), a, b, model)
            if verdict.fault is None:
                return float(verdict.pose.scale * pose.scale)
    return None


def _best_pose(
    source: _Ladder, target: _Ladder, model: Model, effort: Effort, levels: tuple[int, int]
) -> tuple[float, Similarity] | None:
    """The support of one rung's best pose, and that pose between the files' coordinates."""
    ours, theirs = source.sketches[levels[0]], target.sketches[levels[1]]
    if ours.surface.is_blank or theirs.surface.is_blank:
        return None
    levelled = not model.tilts or (ours.levelled and theirs.levelled and effort is QUICK)
    poses = proposals(ours, theirs, model, replace(effort, poses=_POSES), levelled, _STRETCH).poses
    poses = align_roughly(poses, ours.surface, theirs.surface, model, _RADII)
    poses = take(poses, np.abs(np.log(poses.scale)) < np.log(_RUNG))
    if len(poses.scale) == 0:
        return None
    support = evidence.support(poses, ours.surface, theirs.surface, evidence.FEW)
    a, b = (into_voxels(x.scan, x.voxel(level)) for x, level in zip((source, target), levels))
    return float(support.max()), b.inverse() @ take(poses, int(support.argmax())) @ a
