"""Poses from the targets that two stations share. The clouds then judge them like any other."""

from dataclasses import replace
from math import comb, perm

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.control import layouts
from cloudreg.registration import limits
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.evidence import pair_voxel
from cloudreg.registration.pair.fits import LEAST_OVERLAP, RANKING_SAMPLES, PairFit, fits, measured
from cloudreg.registration.pair.poses import distance, distinct, levelling, nearest_in_model
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import MODELS, Model
from cloudreg_kernels.core.transforms import Similarity, stepped

_MOST_FITTED, _MOST_TRIED = 256, 8
_LEAN = np.radians(0.5)  # between the plumb lines that two floors give
_NEAR = 0.25  # voxels: how far a target may be from its partner under a first pose
_HOPELESS = 0.25  # contradicting area for each unit that agrees, before any ICP


def with_targets(
    known: list[PairFit], source: Station, target: Station, model: Model, pairs: int, by_two: bool
) -> list[PairFit]:
    """The `known` fits and those that targets propose, each confirmed by targets where it can be.

    Args:
        pairs: How many pairs of stations have a chance to match by accident.
        by_two: Propose from two targets and the plumb lines, and not from three targets.
    """
    if min(len(source.targets), len(target.targets)) < 2:
        return known
    voxel = pair_voxel(source, target)
    found = [
        _confirmed(fit, _matches(fit.pose, source, target), source, target, model, pairs) or fit
        for fit in known
    ]
    poses = _from_two(source, target, model) if by_two else _from_three(source, target, model)
    if poses is None or not len(poses.scale):
        return found
    matches = [_matches(pose, source, target) for pose in poses]
    order = np.argsort([-len(own) for own in matches], kind="stable")
    order = order[distinct(poses[order], source.outline, voxel / 2, _MOST_TRIED)]
    slack = np.full(len(order), 2 * limits.MOST_SLACK * voxel)
    areas = evidence.measure(poses[order], slack, source, target, RANKING_SAMPLES)
    against = areas.seen_through + areas.doubled
    for row, agreeing, contradicting in zip(order, areas.agreeing, against):
        pose = poses[row]
        if len(matches[row]) < 2 or contradicting > _HOPELESS * max(agreeing, 8 * voxel**2):
            continue
        near = [x for x in found if distance(x.pose, pose, source.outline) < voxel / 2]
        if any(fit.targets for fit in near):
            continue
        if agreeing < LEAST_OVERLAP * voxel**2:
            near = measured(pose[None], np.zeros(1), source, target, model, 0)
        fit = min(near or fits(pose[None], source, target, model), key=lambda x: x.contradiction)
        if confirmed := _confirmed(fit, matches[row], source, target, model, pairs):
            found = [confirmed, *(other for other in found if other is not fit)]
    return found


def _gates(station: Station, voxel: float) -> np.ndarray:
    """For each target, its part of the most that a length between two may be wrong by."""
    return limits.SAME_TARGET * np.hypot(station.targets.sigmas.max(1), limits.TARGET_SLACK * voxel)


def _like_pairs(source: Station, target: Station) -> np.ndarray:
    gates = [_gates(station, pair_voxel(source, target)) for station in (source, target)]
    ours, theirs = source.targets, target.targets
    return layouts.like_pairs(ours.points, theirs.points, gates, ours.could_be(theirs))


def _from_three(source: Station, target: Station, model: Model) -> Similarity | None:
    if not len(triangles := layouts.like_triangles(_like_pairs(source, target), _MOST_FITTED)):
        return None
    name = "rigid" if model.tilts else "levelled"
    poses = layouts.poses_of(source.targets.points, target.targets.points, triangles, name)
    return nearest_in_model(model, poses[np.isfinite(poses.translation).all(1)])


def _from_two(source: Station, target: Station, model: Model) -> Similarity | None:
    if not len(pairs := _like_pairs(source, target)):
        return None
    level, other_level = levelling(source, model), levelling(target, model)
    ours, theirs = level.apply(source.targets.points), other_level.apply(target.targets.points)
    one, other = (np.diff(x[pairs[..., k]], axis=1)[:, 0] for k, x in enumerate((ours, theirs)))
    reach = _LEAN * np.linalg.norm(one, axis=1) + 2 * _gates(source, source.voxel)[
        pairs[..., 0]
    ].max(1)
    if not len(pairs := pairs[np.abs(one - other)[:, 2] < reach][:_MOST_FITTED]):
        return None
    poses = layouts.poses_of(ours, theirs, pairs, "levelled")
    poses = poses[np.isfinite(poses.translation).all(1)]
    return nearest_in_model(model, other_level.inverse() @ poses @ level)


def _matches(pose: Similarity, source: Station, target: Station) -> np.ndarray:
    """The rows (k, 2) of the targets that the pose puts near each other."""
    ours, theirs = source.targets, target.targets
    gates = _NEAR * pair_voxel(source, target) * ours.could_be(theirs)
    partners = layouts.partners(pose.apply(ours.points), theirs.points, gates)
    return np.c_[np.arange(len(ours)), partners][partners >= 0]


def _confirmed(
    fit: PairFit, matches: np.ndarray, source: Station, target: Station, model: Model, pairs: int
) -> PairFit | None:
    """The fit, moved onto its targets where the clouds leave it free; None unless they fix it."""
    loose, voxel = fit.loose_motions, fit.voxel
    ours, theirs = fit.pose.apply(source.targets.points), target.targets.points
    gates = np.hypot(_gates(source, voxel)[matches[:, 0]], _gates(target, voxel)[matches[:, 1]])
    # Clouds that are compared by look-up are good to their own slack.
    slack = np.hypot(max(fit.rmse / 2, limits.LEAST_SLACK * voxel) * fit.has_overlap, gates)
    while len(matches) >= 2:
        misses = theirs[matches[:, 1]] - ours[matches[:, 0]]
        moves = differential.design(ours[matches[:, 0]], MODELS["similarity"]) @ loose.T
        rows = (moves / gates[:, None, None]).reshape(misses.size, len(loose))
        inverse = np.linalg.inv(rows.T @ rows + 1e-9 * np.eye(len(loose)))
        amounts = inverse @ rows.T @ (misses / gates[:, None]).ravel()
        left = np.linalg.norm(misses - moves @ amounts, axis=1) / slack
        if left.max() < 1:
            break
        matches, gates, slack = (np.delete(x, left.argmax(), 0) for x in (matches, gates, slack))
    else:
        return None

    outline = differential.design(fit.pose.apply(source.outline), MODELS["similarity"]) @ loose.T
    blur = (
        np.sqrt(np.einsum("nip,pq,niq->", outline, inverse, outline) / len(outline))
        / limits.SAME_TARGET
    )
    held = len(model.free) - len(loose)
    chance = _chance(theirs[matches[:, 1]], gates, slack, held, source, target, model)
    if blur > limits.LOOSEST_ON_TARGETS * voxel or chance * pairs >= 1:
        return None
    step = differential.about(fit.pose.translation) @ (amounts @ loose)
    odds = float(-np.log(chance * pairs + 1e-300))
    return replace(fit, pose=stepped(fit.pose, step), targets=len(matches), by_targets=odds)


def _chance(
    places: np.ndarray,
    gates: np.ndarray,
    slack: np.ndarray,
    held: int,
    source: Station,
    target: Station,
    model: Model,
) -> float:
    """How many such matches to expect between two stations that share nothing.

    Each length or height that agrees beyond those that fix the pose does so by chance about once
    in spread / gate times.

    Args:
        held: How many of the pose's parameters the clouds fix.
    """
    if source.targets.ids is not None:
        return 0.0
    count, spread = len(places), np.ptp(target.targets.points, axis=0)
    levelled = not model.tilts or (source.stands_on_z and target.stands_on_z)
    in_plan = min(np.median(gates) / np.hypot(*spread[:2]) * 2, 1)
    in_height = min(np.median(slack) / (spread[2] + 1e-9) * 2, 1)
    by_floor = 3 if model.tilts else 1  # the parameters that a shared floor fixes
    heights = count - 1 + (held >= by_floor) if levelled or held >= by_floor else max(count - 3, 0)
    ways = comb(len(source.targets), count) * perm(len(target.targets), count)
    walls = max(held - by_floor, 0)
    return (
        float(min(ways, 10**300))
        * in_plan ** (2 * count - 3)
        * in_height**heights
        * limits.WALL_BY_CHANCE**walls
    )
