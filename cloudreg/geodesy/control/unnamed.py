"""Which of a survey's targets the control points are, when their ids do not say."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.batch.estimators import fit
from cloudreg.geodesy.control import layouts
from cloudreg.geodesy.control.slips import LEAVE_EMPTY
from cloudreg.geodesy.control.solving import NoFit
from cloudreg_kernels.core.transforms import Similarity

_MOST_TRIED, _MOST_SCORED = 20_000, 40
_GRID_SCALE = 1e-3  # what a projection may add to a length
_MOST_CHANCE = 0.001  # that unrelated points match as well
_CLEARLY_RARER = 1e4  # by chance, than any other way to match
_UPRIGHT = np.cos(np.radians(5))
_TILTED = 0.02  # the chance that the control of an upright survey is not upright
_UNITS = {
    ("feet", "metres"): 0.3048,
    ("metres", "feet"): 1 / 0.3048,
    ("millimetres", "metres"): 0.001,
}


class _Way(NamedTuple):
    partners: np.ndarray  # for each control point, its target or -1
    log_chance: float


def match_control(
    control: np.ndarray,
    targets: np.ndarray,
    ids: list[str],
    gate: float,
    sigma: float,
    upright: bool,
    named: np.ndarray | int = -1,
) -> np.ndarray:
    """For each control point (m, 3), the row of its target (n, 3), or -1.

    Args:
        ids: The control's, for messages.
        gate: How far a point may be from its target. A wrong one must match, or it is never named.
        sigma: The closest that control and targets can be expected to agree.
        upright: Whether the targets' z axis is near the plumb line.
        named: The same as is returned, for the points that the user has named.

    Raises:
        NoFit: The control matches nothing, or matches in two ways.
    """

    def ways_of(points: np.ndarray) -> list[_Way]:
        found = _ways(points, targets, gate, sigma, upright)
        return [way for way in found if ((way.partners == named) | (named < 0)).all()]

    ways = ways_of(control)
    # Any three points also match their mirror image, turned over.
    mirrored = ways_of(control[:, [1, 0, 2]])
    if mirrored and not (ways and ways[0].log_chance < mirrored[0].log_chance + 2):
        raise NoFit("east and north look exchanged in it; see --control-columns")
    if not ways:
        for (its, ours), factor in _UNITS.items():
            if ways_of(control * factor):
                raise NoFit(f"it looks to be in {its}, and the scans in {ours}")
        if not np.nan_to_num(control[:, 2]).any() and ways_of(control * [1, 1, np.nan]):
            raise NoFit(f"every height in it is 0, though the targets are not level; {LEAVE_EMPTY}")
        raise NoFit(
            f"no three of its points match any of the {len(targets)} targets of the placed "
            "stations beyond chance; is it this site's list?"
            + " And are the edits' names right?"
            * bool(np.any(named >= 0))
        )
    best = ways[0]
    for other in ways[1:]:
        if other.log_chance < best.log_chance + np.log(_CLEARLY_RARER):
            _refuse_if_rivals(best.partners, other.partners, targets, ids)
    return best.partners


def with_nearest(
    control: np.ndarray, moved: np.ndarray, gate: float, named: np.ndarray
) -> np.ndarray:
    """The `named` rows, and for each other point a target that is `moved` to within the gate."""
    partners = named.copy()
    for row in np.flatnonzero((named < 0) & np.isfinite(control[:, :2]).all(1)):
        gaps = np.sqrt(np.nansum((moved - control[row]) ** 2, 1))
        near = [k for k in np.flatnonzero(gaps < gate) if k not in partners]
        partners[row] = near[0] if len(near) == 1 else -1
    return partners


def _refuse_if_rivals(
    one: np.ndarray, other: np.ndarray, targets: np.ndarray, ids: list[str]
) -> None:
    """Two ways are one if they have the same pose, and only one of them misses a point."""
    both = (one >= 0) & (other >= 0)
    if (one == other)[both].all() and both.sum() >= 3:
        return
    row = int(np.argmax((one != other) * (1 + both)))
    first, second = (
        "the one at ({:z.2f}, {:z.2f}, {:z.2f})".format(*targets[way[row]])
        if way[row] >= 0
        else "none"
        for way in (one, other)
    )
    raise NoFit(
        f"it matches the targets in two ways: {ids[row]} may be {first} or {second}; add a point "
        "that breaks the symmetry, or say which it is with a [[name]] edit"
    )


def _ways(
    control: np.ndarray, targets: np.ndarray, gate: float, sigma: float, upright: bool
) -> list[_Way]:
    """The ways to match that chance does not explain, from the best."""
    in_plan = np.isfinite(control[:, :2]).all(1)
    if not in_plan.any() or not len(targets):
        return []
    control = control - np.ma.masked_invalid(control).mean(0).filled(0)
    ways = _from_triangles(control, targets, gate, sigma, upright, 3)
    if not ways and upright and not np.isfinite(control[in_plan]).all():
        ways = _from_triangles(control, targets, gate, sigma, upright, 2)
    return ways


def _from_triangles(
    control: np.ndarray, targets: np.ndarray, gate: float, sigma: float, upright: bool, axes: int
) -> list[_Way]:
    """The ways that begin with three points, in space or in plan alone."""
    rows = np.flatnonzero(np.isfinite(control[:, :axes]).all(1))
    if len(rows) < 3:
        return []
    ours, theirs = (
        points * (np.arange(3) < axes) for points in (np.nan_to_num(control[rows]), targets)
    )
    gate += (
        _GRID_SCALE * min(np.linalg.norm(np.ptp(points, axis=0)) for points in (ours, theirs)) / 2
    )
    gates = [np.full(len(points), gate / 2) for points in (ours, theirs)]
    pairs = layouts.like_pairs(ours, theirs, gates, np.ones((len(ours), len(theirs)), bool))
    if not len(triangles := layouts.like_triangles(pairs, _MOST_TRIED)):
        return []
    poses = layouts.poses_of(ours, theirs, triangles, "rigid" if axes == 3 else "levelled")
    poses = poses[np.isfinite(poses.translation).all(1)]
    tree, some = cKDTree(theirs), ours[:: 1 + len(ours) // 64]
    misses = np.minimum(tree.query(poses.apply(some), distance_upper_bound=4 * gate)[0], 4 * gate)
    found = {}
    for row in np.argsort(np.log(misses + sigma).sum(1))[:_MOST_SCORED]:
        way = _grown(poses[row], control, targets, rows, gate, sigma, upright, axes)
        if way.log_chance < np.log(_MOST_CHANCE * _CLEARLY_RARER):
            found[way.partners.tobytes()] = way
    ways = sorted(found.values(), key=lambda way: way.log_chance)
    return ways if ways and ways[0].log_chance < np.log(_MOST_CHANCE) else []


def _grown(
    pose: Similarity,
    control: np.ndarray,
    targets: np.ndarray,
    rows: np.ndarray,
    gate: float,
    sigma: float,
    upright: bool,
    axes: int,
) -> _Way:
    """All that matches under a pose of the control, which is refitted as more does."""
    ours, theirs = (
        points * (np.arange(3) < axes) for points in (np.nan_to_num(control[rows]), targets)
    )
    for reach in (4 * gate, 2 * gate, gate):
        own = layouts.partners(pose.apply(ours), theirs, np.array(reach))
        if (count := np.count_nonzero(own >= 0)) < 3:
            return _Way(own, np.inf)
        pose = fit(
            ours, theirs[own], (own >= 0) * 1.0, model="rigid" if axes == 3 else "levelled"
        ).transform
    misses = np.sort(np.linalg.norm(pose.apply(ours) - theirs[own], axis=1)[own >= 0])
    log_chance = _log_chance(misses, ours[own >= 0], len(ours), theirs, sigma, axes)
    if upright and pose.rotation[2, 2] < _UPRIGHT:
        log_chance = np.inf if count == 3 < len(ours) else log_chance - np.log(_TILTED)
    every = np.full(len(control), -1)
    every[rows] = own
    # Points that are known in plan alone take the target that stands there.
    flat = np.flatnonzero(
        (every < 0) & np.isfinite(control[:, :2]).all(1) & np.isnan(control[:, 2])
    )
    if len(flat) and len(spare := np.setdiff1d(np.arange(len(targets)), own)):
        found = layouts.partners(control[flat], pose.inverse().apply(theirs[spare]), np.array(gate))
        every[flat] = np.where(found >= 0, spare[found], -1)
    return _Way(every, float(log_chance))


def _log_chance(
    misses: np.ndarray,
    matched: np.ndarray,
    listed: int,
    targets: np.ndarray,
    sigma: float,
    axes: int,
) -> float:
    """Of how many matches as good as this one there would be between unrelated lists.

    Each length or height beyond those that fix the pose agrees by chance about once in spread /
    miss times. The worst points may be blunders, so the best few count if they say more.

    Args:
        misses: Those of the `matched` control points, in rising order.
        listed: How many control points there are.
    """
    size = np.sqrt(matched.var(0).sum())
    thickness = np.sqrt(abs(np.linalg.eigvalsh(np.cov(targets.T))[0])) + 1e-30

    def of_best(k: int) -> float:
        within = 2 * max(misses[k - 1], sigma)
        ways = math.log(math.comb(listed, k) * math.perm(len(targets), k))
        heights = (k - 3) * np.log(min(within / thickness, 1)) if axes == 3 else 0
        return ways + (2 * k - 3) * np.log(within / size) + heights

    return min(map(of_best, range(3, len(misses) + 1)))
