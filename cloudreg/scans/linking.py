"""The pose between two stations: searched for, or followed from one that is expected."""

from dataclasses import replace

import numpy as np

from cloudreg.scans import evidence
from cloudreg.scans.alignment import align_roughly
from cloudreg.scans.evidence import FEW, MANY
from cloudreg.scans.poses import DISTINCT, concatenate, distance, distinct, take
from cloudreg.scans.proposals import QUICK, THOROUGH, Proposals, proposals
from cloudreg.scans.station import Station, mirrored
from cloudreg.scans.verdict import LEAST_SUPPORT, NO_POSE, Verdict, judge, score
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_WIDE_RADII, _NARROW_RADII = (3.0, 3.0, 2.0, 1.5), (1.5, 1.0, 1.0)  # voxels
_SHORTLIST, _MOST_CONTENDERS = 8, 4
_CONTENDER, _RIVAL = 0.75, 0.9  # shares of the best score
_BEYOND_DOUBT = 0.075  # a score that ends the search after its quick part
_FAVOURITES, _SPOTLESS = 16, 0.5  # poses by their votes; a share of the doubling allowed
_PLENTY = 0.1  # of the points, agreeing beyond three planes; ends it too if spotless
_TELLING_SHARE = 0.03  # of the points, seen through
_MIRROR_LEAD = 1.5
_SOME_SUPPORT = 0.005
# How far ICP may move stations that count as aligned already, in voxels. Two scanners at the
# origin are each in a frame of their own, and agree only by the chance of a like set-up.
_ALIGNED, _ALIGNED_AT_ORIGIN = 1.0, 0.1

_Ranked = list[tuple[Similarity, float]]  # poses and their scores, the best first


def glance(source: Station, target: Station, model: Model) -> Proposals:
    """A few matches' opinion, which tells whether a pair is worth a search."""
    return proposals(source.sketch, target.sketch, model, QUICK, _levelled(source, target, model))


def promise(first: Proposals, source: Station, target: Station) -> float:
    """The glance's most votes. A corner fits any corner, but then much lies in empty space."""
    through = evidence.seen_through(first.poses, source, target, FEW // 3)
    return float(np.max(first.votes * np.exp(-through / _TELLING_SHARE), initial=0))


def search(source: Station, target: Station, model: Model, first: Proposals) -> Verdict:
    """The best pose with no initial guess, starting from the `glance`."""
    best = _search(source, target, model, first)
    if best.fault is None and best.score > _BEYOND_DOUBT:
        return best
    # Buildings are symmetric, so a fair part of a mirror image fits too.
    image = mirrored(source)
    ranked = _ranked(glance(image, target, model).poses, image, target, model)
    if ranked and ranked[0][1] > _MIRROR_LEAD * max(best.score, LEAST_SUPPORT):
        rival = judge(ranked[0][0], image, target, model)
        if rival.fault is None and _spotless(rival):
            fault = "the mirror image fits far better: look for a reversed or swapped axis"
            return replace(best, fault=fault)
    return best


def _search(source: Station, target: Station, model: Model, first: Proposals) -> Verdict:
    as_stored = take(stored_pose(source, target), None)
    quick = _choose(_ranked(first.poses, source, target, model), source, target, model)
    if quick.fault is None and (quick.score > _BEYOND_DOUBT or _spotless(quick, _PLENTY)):
        return quick
    # Scans that look levelled may still lie on their side, so they are tried both ways.
    ways = {not model.tilts, _levelled(source, target, model)}
    found = [proposals(source.sketch, target.sketch, model, THOROUGH, way).poses for way in ways]
    starts = [take(quick.pose, None), as_stored] if quick.figures else [as_stored]
    ranked = _ranked(concatenate([*starts, *found]), source, target, model)
    best = _choose(ranked, source, target, model)
    if not best.contradicts:
        return best
    # In a room, a wrong pose that lays wall on wall outranks a right one that shares little.
    favourites = concatenate(take(poses, slice(_FAVOURITES)) for poses in found[::-1])
    return _underdog(favourites, source, target, model) or best


def follow(pose: Similarity, source: Station, target: Station, model: Model) -> Verdict:
    """The fit next to a pose that is known to within a few voxels."""
    rigid = replace(model, scales=False)
    near = align_roughly(take(pose, None), source.coarse, target.coarse, rigid, _WIDE_RADII)
    found = judge(take(near, 0), source, target, model, expected=True)
    if found.fault is None and distance(found.pose, pose, source.coarse) > DISTINCT:
        return judge(found.pose, source, target, model)
    return found


def sign_of_alignment(source: Station, target: Station) -> float:
    """The support of the files' own frames; 0 if it is too low to be worth an ICP."""
    pose = stored_pose(source, target)
    if np.linalg.norm(pose.translation) > source.coarse.radius + target.coarse.radius:
        return 0.0
    support = float(evidence.support(pose, source.coarse, target.coarse, FEW))
    return support * (support > (_BEYOND_DOUBT if source.sight and target.sight else _SOME_SUPPORT))


def stay(source: Station, target: Station, model: Model) -> Verdict | None:
    """The fit next to the files' own frames, if the stations are aligned already."""
    pose = stored_pose(source, target)
    found = judge(pose, source, target, model, expected=True)
    limit = _ALIGNED_AT_ORIGIN if source.sight and target.sight else _ALIGNED
    stays = found.fault is None and distance(found.pose, pose, source.coarse) < limit
    return found if stays else None


def stored_pose(source: Station, target: Station) -> Similarity:
    """The pose that leaves the files' coordinates as they are."""
    return replace(target.from_file @ source.from_file.inverse(), scale=np.float64(1))


def _levelled(source: Station, target: Station, model: Model) -> bool:
    return not model.tilts or (source.sketch.levelled and target.sketch.levelled)


def _ranked(
    poses: Similarity, source: Station, target: Station, model: Model, kept: int = _SHORTLIST
) -> _Ranked:
    """The best distinct poses after a short ICP, ranked on the clouds."""
    rigid = replace(model, scales=False)  # a wrong pose would shrink to a point
    poses = take(poses, distinct(poses, source.coarse, len(poses.scale)))
    for radii, points in ((_WIDE_RADII, FEW), (_NARROW_RADII, MANY)):
        poses = align_roughly(poses, source.coarse, target.coarse, rigid, radii)
        scores = score(
            evidence.support(poses, source.coarse, target.coarse, points),
            evidence.seen_through(poses, source, target, points),
        )
        order = np.argsort(-scores, kind="stable")
        order = order[distinct(take(poses, order), source.coarse, kept)]
        poses, scores = take(poses, order), scores[order]
    return [(take(poses, index), float(value)) for index, value in enumerate(scores)]


def _choose(ranked: _Ranked, source: Station, target: Station, model: Model) -> Verdict:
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


def _underdog(poses: Similarity, source: Station, target: Station, model: Model) -> Verdict | None:
    """The only one of these poses that passes with room to spare, if there is just one."""
    ranked = _ranked(poses, source, target, model, len(poses.scale))
    hopeful = [pose for pose, value in ranked if value > _CONTENDER * LEAST_SUPPORT]
    verdicts = [judge(pose, source, target, model) for pose in hopeful[:_SHORTLIST]]
    passed = [verdict for verdict in verdicts if verdict.fault is None]
    if any(distance(v.pose, passed[0].pose, source.coarse) > DISTINCT for v in passed):
        return None
    return next(filter(_spotless, passed), None)


def _spotless(verdict: Verdict, agreeing_beyond: float = 0) -> bool:
    if verdict.figures is None or verdict.figures.closeness.agreeing_beyond < agreeing_beyond:
        return False
    return verdict.figures.doubling < _SPOTLESS
