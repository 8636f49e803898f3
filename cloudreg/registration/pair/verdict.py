"""What is wrong with a pose by itself, in words. The numbers are those of `limits`."""

from dataclasses import dataclass

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair.fits import PairFit

NO_POSE = "the scans have no shapes in common"
MIRRORED = "the mirror image fits far better: look for a reversed or swapped axis"
NOT_CHECKED = "empty space was not checked, since no scanner's place is known"
_SCAN_BETWEEN = "scan another station between the two"
_MISMATCH = "the scans do not match: at the best pose,"


@dataclass(frozen=True, eq=False)
class Verdict:
    fit: PairFit
    fault: str | None  # why the pose must not be trusted
    expected: bool = False  # whether the pose was known beforehand, and not the luckiest of many

    @property
    def reason(self) -> str:
        if self.fault:
            return self.fault
        grounds = (
            " where they were expected to" if self.expected else ", and no other pose fits as well"
        )
        targets = f"{self.fit.targets} targets and " if self.fit.targets else ""
        agree = f"{targets}the surfaces" if has_overlap(self.fit) else f"{self.fit.targets} targets"
        return f"{agree} agree{grounds}" + ("" if self.fit.viewpoints else f"; {NOT_CHECKED}")


def fault(fit: PairFit, expected: bool = False) -> str | None:
    """Why the pose cannot be accepted even if it has no rival."""
    balance, least = fit.balance, limits.LEAST_OFF_MAIN_PLANES * fit.voxel**2
    if not (has_overlap(fit) or fit.targets):
        return f"too little overlap: {_SCAN_BETWEEN}"
    if balance.clashes and fit.seen_through > balance.against / 2:
        return f"{_MISMATCH} surfaces lie where the other scanner saw empty space"
    if balance.clashes or (has_overlap(fit) and not _is_close(fit)):
        return f"{_MISMATCH} shared surfaces lie farther apart than the noise explains"
    if fit.targets:
        return None
    if free_motions(fit).any():
        return (
            f"the shared surfaces leave a direction free, {_free_motion(fit)}: "
            "include a surface that faces that way, or use targets"
        )
    is_convincing = fit.viewpoints == 2 and fit.rmse < limits.MOST_RMSE_IF_TIGHT * fit.voxel
    is_too_little = fit.off_main_planes < least if is_convincing else has_little_overlap(fit)
    if is_too_little and not expected:
        return (
            "little agrees but a floor and two walls, and those fit between any two sites: "
            + _SCAN_BETWEEN
        )
    if not expected and _is_inexact_for_its_detail(fit):
        return f"little agrees but walls, and those not exactly, as in like places: {_SCAN_BETWEEN}"
    return None


def could_be_right(fit: PairFit) -> bool:
    """Whether it counts as a rival, which takes less than to be accepted."""
    held = fit.constraint.areas[0] > limits.LEAST_CONSTRAINT / 2 * fit.balance.agreeing
    return (
        held
        and _is_close(fit)
        and fit.off_main_planes > limits.LEAST_OFF_MAIN_PLANES / 2 * fit.voxel**2
    )


def has_overlap(fit: PairFit) -> bool:
    """Whether enough agrees for the clouds to say anything of the pose."""
    return fit.balance.agreeing >= 2 * limits.LEAST_OFF_MAIN_PLANES * fit.voxel**2


def has_little_overlap(fit: PairFit) -> bool:
    """Whether little more agrees than the least that is accepted."""
    return not fit.targets and fit.off_main_planes < 2 * limits.LEAST_OFF_MAIN_PLANES * fit.voxel**2


def is_beyond_doubt(fit: PairFit) -> bool:
    """Whether a pose without a fault is so clean that no longer search for rivals is needed."""
    checked = fit.viewpoints == 2 or _has_plenty_of_detail(fit)
    return fit.targets > 0 or (checked and fit.contradiction < limits.BEYOND_DOUBT)


def about_as_good(contradiction: float) -> float:
    """The most contradiction that a rival may have."""
    return limits.RIVAL_FACTOR * contradiction + limits.RIVAL_MARGIN


def is_less_exact(rival: PairFit, best: PairFit) -> bool:
    """Whether clearly more of the rival's surface is off by more than the noise."""
    return rival.misfit > limits.RIVAL_FACTOR * best.misfit + limits.MISFIT_MARGIN


def free_motions(fit: PairFit) -> np.ndarray:
    """The motions (m, 7) that too little of the agreeing surface resists."""
    return fit.constraint.motions[
        fit.constraint.areas < limits.LEAST_CONSTRAINT * fit.balance.agreeing
    ]


def loose_motions(fit: PairFit) -> np.ndarray:
    """Those, or all the model's motions if the clouds hardly overlap."""
    if has_overlap(fit):
        return free_motions(fit)
    return np.eye(7)[fit.constraint.motions.any(0)]


def _is_close(fit: PairFit) -> bool:
    most = limits.MOST_MISFIT_IF_WARPED if _has_plenty_of_detail(fit) else limits.MOST_MISFIT
    return fit.misfit <= most and fit.rmse < limits.MOST_RMSE * fit.voxel


def _is_inexact_for_its_detail(fit: PairFit) -> bool:
    agreeing, detail, *_ = fit.balance
    excused = limits.MOST_MISFIT_FOR_DETAIL * detail + limits.CHANCE * agreeing
    return not _has_plenty_of_detail(fit) and fit.misfit * agreeing > excused


def _has_plenty_of_detail(fit: PairFit) -> bool:
    return fit.balance.detail > limits.PLENTY_OF_DETAIL * fit.voxel**2


def _free_motion(fit: PairFit) -> str:
    """The weakest motion in words, in the target's axes."""
    weakest, *others = free_motions(fit)
    shift, turn, scale = np.split(weakest, [3, 6])
    shift = shift + np.cross(turn, fit.constraint.middle) + scale * fit.constraint.middle
    if np.linalg.norm(shift) > 0.5**0.5:
        kind, axis = "a shift along", shift
    elif abs(scale[0]) > np.linalg.norm(turn):
        return "the scale"
    else:
        kind, axis = "a turn about", turn
    axis = axis / np.linalg.norm(axis) * np.sign(axis[np.argmax(np.abs(axis))])
    more = f" and {len(others)} more" if others else ""
    return f"{kind} ({', '.join(f'{x:z.2f}' for x in axis)}){more}"
