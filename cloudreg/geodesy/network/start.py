"""Starting values: stations are joined into groups, those into larger ones, and to control."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cloudreg.batch.estimators import fit
from cloudreg.geodesy.control.matching import IDS_DIFFER
from cloudreg.geodesy.network.observations import Observations
from cloudreg.geodesy.partial import fit_partial, second_answer_note
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import Similarity

_SLOTS, _AT_ONCE = 16, 32  # points in a fit, and groups in a batch: one shape for the kernel
_NARROWEST = 0.002  # of their length; targets nearer to a line than this fix no rotation about it
_LEAST_WIDTH = 10  # standard deviations, for the same


@dataclass(eq=False)
class Group:
    """Stations, and the targets that they see, in one frame."""

    poses: dict[int, Similarity] = field(default_factory=dict)
    points: dict[int, np.ndarray] = field(default_factory=dict)
    noise: float = 0.0  # as stated, in this frame's unit

    def absorb(self, other: "Group", pose: Similarity) -> list[int]:
        """Add another group, moved by `pose`, and return the targets that are new to this one."""
        self.poses |= {station: pose @ own for station, own in other.poses.items()}
        new = [target for target in other.points if target not in self.points]
        self.points.update(
            zip(new, pose.apply(np.reshape([other.points[t] for t in new], (-1, 3))))
        )
        return new


@dataclass(frozen=True, eq=False)
class Beginning:
    seen: Observations  # without the control, if that does not fix the datum
    groups: list[Group]  # of stations that their targets join
    world: Group  # those that are placed
    held: int | None  # the station whose frame is kept, or None on control
    notes: list[str]
    doubts: list[str]


def begin(seen: Observations, controlled: bool, model: str, reference: int | None) -> Beginning:
    """Place as many stations as can be: on the control, or else in the frame of one of them."""
    notes, doubts = list(seen.notes), list[str]()
    groups = free_groups(seen, model)
    world, second_answers = on_control(groups, seen.control, model) if controlled else (Group(), [])
    for text, settled in second_answers:
        (notes if settled else doubts).append(text)
    if world.poses:
        return Beginning(seen, groups, world, None, notes, doubts)
    if controlled:
        count = np.isfinite(seen.control).any(1).sum()
        doubts.append(
            f"the control does not fix the datum ({count} of its points are seen), so "
            "the network is free" + "".join(f"; {x}" for x in notes if x.startswith(IDS_DIFFER))
        )
    held = min(groups[0].poses) if reference is None else reference
    own = next(group for group in groups if held in group.poses)
    world.absorb(own, own.poses[held].inverse())
    world.poses[held] = Similarity.identity()
    return Beginning(
        replace(seen, control=seen.control * np.nan), groups, world, held, notes, doubts
    )


class _GroupFit(NamedTuple):
    pose: Similarity
    width: float
    rmse: float


def free_groups(seen: Observations, model: str) -> list[Group]:
    """Join the stations into rigid groups by their common targets. The largest comes first."""
    identity = Similarity.identity()
    groups = [Group({station: identity}) for station in range(len(seen.stations))]
    for station, target, point, sigma in zip(
        seen.station, seen.target, seen.points, seen.sigmas.min(1)
    ):
        groups[station].points[int(target)] = point
        groups[station].noise = sigma * seen.stated
    while len(joined := _join(groups, model)) < len(groups):
        groups = joined
    return sorted(groups, key=lambda group: (-len(group.poses), min(group.poses)))


def on_control(
    groups: list[Group], control: np.ndarray, model: str
) -> tuple[Group, list[tuple[str, bool]]]:
    """The groups that the control places, directly or through one another, as one group.

    With it come the notes of `second_answer_note`, where partial control allows two places.
    """
    world, second_answers, waiting = Group(), list[tuple[str, bool]](), list(groups)
    known = {int(t): control[t] for t in np.flatnonzero(np.isfinite(control).any(1))}
    while True:
        before = len(waiting)
        for group in list(waiting):
            given = known | world.points
            common = [target for target in group.points if target in given]
            source, target = (
                np.reshape([p[t] for t in common], (-1, 3)) for p in (group.points, given)
            )
            whole = Group(points={t: given[t] for t in common if np.isfinite(given[t]).all()})
            if joint := _group_fits([group], whole, model)[0]:
                world.absorb(group, joint.pose)
            elif len(whole.points) < len(common) and (
                answers := fit_partial(source, target, MODELS[model])
            ):
                world.absorb(group, answers.best)
                second_answers += filter(None, [second_answer_note(answers)])
            else:
                continue
            waiting.remove(group)
        if len(waiting) in (0, before):
            return world, second_answers


def _join(groups: list[Group], model: str) -> list[Group]:
    """Merge groups that share targets.

    The firmest fits go first, and a weak one is the last resort.
    """
    groups_seeing = defaultdict(list)
    for number, group in enumerate(groups):
        for target in group.points:
            groups_seeing[target].append(number)
    waiting, grown = set(range(len(groups))), []
    for seed in sorted(waiting, key=lambda number: -len(groups[number].points)):
        if seed not in waiting:
            continue
        waiting.remove(seed)
        group = Group(dict(groups[seed].poses), dict(groups[seed].points), groups[seed].noise)
        new, joints = list(group.points), dict[int, _GroupFit]()
        while True:
            touched = sorted(
                {number for target in new for number in groups_seeing[target]} & waiting
            )
            found = _group_fits([groups[number] for number in touched], group, model)
            joints |= {number: joint for number, joint in zip(touched, found) if joint}
            if not joints:
                break
            usual = np.median([joint.rmse for joint in joints.values()]) + 1e-300
            firmness = {k: joint.width / max(joint.rmse / usual, 1) for k, joint in joints.items()}
            chosen = [k for k, value in firmness.items() if value >= 0.4 * max(firmness.values())]
            waiting -= set(chosen)
            new = [t for k in chosen for t in group.absorb(groups[k], joints.pop(k).pose)]
        grown.append(group)
    return grown


def _group_fits(groups: list[Group], onto: Group, model: str) -> list[_GroupFit | None]:
    """Each group's fit onto another, without its worst target if that one is grossly wrong."""
    kind, joints = MODELS[model], list[_GroupFit | None]()
    for first in range(0, len(groups), _AT_ONCE):
        batch = groups[first : first + _AT_ONCE]
        sets, used = np.zeros((2, _AT_ONCE, _SLOTS, 3)), np.zeros((_AT_ONCE, _SLOTS))
        for row, group in enumerate(batch):
            common = [target for target in group.points if target in onto.points]
            common = common[:: 1 + (len(common) - 1) // (_SLOTS - 1)] if common else []
            used[row, : len(common)] = 1
            for points, owner in zip(sets, (group, onto)):
                points[row, : len(common)] = np.reshape([owner.points[t] for t in common], (-1, 3))
        if used.sum(1).max() < kind.min_points:
            joints += [None] * len(batch)
            continue
        weights = used[:, None] * (1 - np.eye(_SLOTS))  # the last slot is empty, and omits nothing
        fits = fit(sets[0][:, None], sets[1][:, None], weights, model=model)
        width, length = _extents(sets[0][:, None], weights, kind.tilts)
        noise = np.array([group.noise for group in batch] + [0] * (_AT_ONCE - len(batch)))[:, None]
        firm = (width > np.maximum(_NARROWEST * length, _LEAST_WIDTH * noise)) | (not kind.turns)
        rmse = np.where((fits.status == 0) & firm, fits.rmse, np.inf)
        for row in range(len(batch)):
            best = int(rmse[row].argmin())
            spare = used[row].sum() > max(kind.min_points, 2)
            best = best if spare and rmse[row, best] < 0.1 * rmse[row, -1] else -1
            pose = fits.transform[row, best]
            size = width[row, best] * pose.scale if kind.turns else 1.0
            joints.append(
                _GroupFit(pose, size, rmse[row, best]) if rmse[row, best] < np.inf else None
            )
    return joints


def _extents(points: np.ndarray, weights: np.ndarray, tilts: bool) -> tuple[np.ndarray, np.ndarray]:
    """The root sums of squares about the weakest axis of rotation, and about the centroid."""
    mean = weights[..., None, :] @ points / np.maximum(weights.sum(-1), 1)[..., None, None]
    offsets = (points - mean) * weights[..., None]
    scatter = offsets.mT @ offsets
    total = np.trace(scatter, axis1=-2, axis2=-1)
    along = np.linalg.eigvalsh(scatter)[..., -1] if tilts else scatter[..., 2, 2]
    return np.sqrt(np.maximum(total - along, 0)), np.sqrt(total)
