"""Choosing among many poses of one pair, on the clouds themselves."""

from dataclasses import replace

import numpy as np

from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import align_roughly
from cloudreg.registration.pair.evidence import FEW, MANY
from cloudreg.registration.pair.poses import DISTINCT, distance, distinct, take
from cloudreg.registration.pair.verdict import LEAST_SUPPORT, NO_POSE, Verdict, judge, score
from cloudreg.registration.station.station import Station
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

WIDE_RADII, _NARROW_RADII = (3.0, 3.0, 2.0, 1.5), (1.5, 1.0, 1.0)  # voxels
_SHORTLIST, _MOST_CONTENDERS = 8, 4
_CONTENDER, _RIVAL = 0.75, 0.9  # shares of the best score

Ranked = list[tuple[Similarity, float]]  # poses and their scores, the best first


def rank(
    poses: Similarity, source: Station, target: Station, model: Model, kept: int = _SHORTLIST
) -> Ranked:
    """The best distinct poses after a short ICP, ranked on the clouds."""
    rigid = replace(model, scales=False)  # a wrong pose would shrink to a point
    poses = take(poses, distinct(poses, source.coarse, len(poses.scale)))
    for radii, points in ((WIDE_RADII, FEW), (_NARROW_RADII, MANY)):
        poses = align_roughly(poses, source.coarse, target.coarse, rigid, radii)
        scores = score(
            evidence.support(poses, source.coarse, target.coarse, points),
            evidence.seen_through(poses, source, target, points),
        )
        order = np.argsort(-scores, kind="stable")
        order = order[distinct(take(poses, order), source.coarse, kept)]
        poses, scores = take(poses, order), scores[order]
    return [(take(poses, index), float(value)) for index, value in enumerate(scores)]


def choose(ranked: Ranked, source: Station, target: Station, model: Model) -> Verdict:
    """The verdict on the first pose. It is refused if another holds up as well."""
    if not ranked:
        return NO_POSE
    best = judge(ranked[0][0], source, target, model)
    for pose, value in ranked[1:_MOST_CONTENDERS]:
        if best.fault or value < _CONTENDER * ranked[0][1]:
            break
        other = judge(pose, source, target, model)
        if other.fault or distance(best.pose, other.pose, source.coarse) < DISTINCT:
            continue
        best, other = sorted((best, other), key=lambda verdict: -verdict.score)
        if other.score >= _RIVAL * best.score:
            return replace(
                best,
                fault="another pose fits as well, since the site is symmetric or repeats: "
                "give an initial pose, or include something that breaks the symmetry",
            )
    return best


def underdog(poses: Similarity, source: Station, target: Station, model: Model) -> Verdict | None:
    """The only one of these poses that passes with room to spare, if there is just one."""
    ranked = rank(poses, source, target, model, len(poses.scale))
    hopeful = [pose for pose, value in ranked if value > _CONTENDER * LEAST_SUPPORT]
    verdicts = [judge(pose, source, target, model) for pose in hopeful[:_SHORTLIST]]
    passed = [verdict for verdict in verdicts if verdict.fault is None]
    if any(distance(v.pose, passed[0].pose, source.coarse) > DISTINCT for v in passed):
        return None
    return next((verdict for verdict in passed if verdict.spotless), None)
