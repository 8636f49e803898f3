"""The pose between two stations: searched for, or followed from one that is expected."""

from dataclasses import replace

import numpy as np

from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import align_roughly
from cloudreg.registration.pair.evidence import FEW
from cloudreg.registration.pair.from_descriptors import QUICK, THOROUGH, Proposals, proposals
from cloudreg.registration.pair.poses import DISTINCT, concatenate, distance, take
from cloudreg.registration.pair.ranking import WIDE_RADII, choose, rank, underdog
from cloudreg.registration.pair.verdict import LEAST_SUPPORT, STRONG_SUPPORT, Verdict, judge
from cloudreg.registration.station.station import Station, mirrored
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_FAVOURITES = 16  # poses, by their votes
_TELLING_SHARE = 0.03  # of the points, seen through
_MIRROR_LEAD = 1.5  # times the score
_SOME_SUPPORT = 0.005
# How far ICP may move stations that count as aligned already, in voxels. Two scanners at the
# origin are each in a frame of their own, and agree only by the chance of a like set-up.
_ALIGNED, _ALIGNED_AT_ORIGIN = 1.0, 0.1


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
    if best.fault is None and best.score > STRONG_SUPPORT:
        return best
    # Buildings are symmetric, so a fair part of a mirror image fits too.
    image = mirrored(source)
    ranked = rank(glance(image, target, model).poses, image, target, model)
    if ranked and ranked[0][1] > _MIRROR_LEAD * max(best.score, LEAST_SUPPORT):
        fault = "the mirror image fits far better: look for a reversed or swapped axis"
        mirror = judge(ranked[0][0], image, target, model)
        return replace(best, fault=fault) if mirror.spotless else best
    return best


def _search(source: Station, target: Station, model: Model, first: Proposals) -> Verdict:
    as_stored = take(stored_pose(source, target), None)
    quick = choose(rank(first.poses, source, target, model), source, target, model)
    if quick.beyond_doubt:
        return quick
    # Scans that look levelled may still lie on their side, so they are tried both ways.
    ways = {not model.tilts, _levelled(source, target, model)}
    found = [proposals(source.sketch, target.sketch, model, THOROUGH, way).poses for way in ways]
    starts = [take(quick.pose, None), as_stored] if quick.figures else [as_stored]
    ranked = rank(concatenate([*starts, *found]), source, target, model)
    best = choose(ranked, source, target, model)
    if not best.contradicts:
        return best
    # In a room, a wrong pose that lays wall on wall outranks a right one that shares little.
    favourites = concatenate(take(poses, slice(_FAVOURITES)) for poses in found[::-1])
    return underdog(favourites, source, target, model) or best


def follow(pose: Similarity, source: Station, target: Station, model: Model) -> Verdict:
    """The fit next to a pose that is known to within a few voxels."""
    rigid = replace(model, scales=False)
    near = align_roughly(take(pose, None), source.coarse, target.coarse, rigid, WIDE_RADII)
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
    return support * (
        support > (STRONG_SUPPORT if source.sight and target.sight else _SOME_SUPPORT)
    )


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
