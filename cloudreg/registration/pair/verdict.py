"""Finishing one pose with ICP, and refusing it where the clouds do not bear it out.

The limits are shares of the points, so they hold in any unit and at any density.
"""

from dataclasses import dataclass

import numpy as np

from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import Alignment, align_finely
from cloudreg.registration.pair.evidence import MANY, Closeness, Hold
from cloudreg.registration.pair.poses import NOWHERE
from cloudreg.registration.station.station import Station
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

LEAST_SUPPORT = 0.02  # what unrelated scans of like sites reach by chance, in a search
_LEAST_SUPPORT_IF_EXPECTED = 0.01
STRONG_SUPPORT = 0.075
LEAST_HOLD = 0.005
_LEAST_AGREEING_BEYOND = 0.02
_MOST_DOUBLED, _MOST_DOUBLED_BEYOND, _MOST_GROSS = 0.125, 0.2, 0.05
# A scanner that warps doubles surfaces too, but by little, and puts nothing into empty space.
# Where plenty agrees and that is all that is wrong, three times as much may be doubled.
_PLENTY, _MOST_GROSS_IF_WARPED, _CLEAR = 0.2, 0.015, 0.02
MOST_SEEN_THROUGH = 0.08  # people, cars and leaves move between scans
_SEEN_THROUGH_COST = 0.5

_SCAN_BETWEEN = "scan another station between the two"
_TOO_LITTLE, _SLIVER = f"too little overlap: {_SCAN_BETWEEN}", 0.1


@dataclass(frozen=True, eq=False)
class Figures:
    support: float
    seen_through: float
    closeness: Closeness
    hold: Hold

    @property
    def doubling(self) -> float:
        """As a share of the most that is allowed."""
        close = self.closeness
        warped = (
            close.agreeing_beyond > _PLENTY
            and close.doubled_grossly < _MOST_GROSS_IF_WARPED
            and self.seen_through < _CLEAR
        )
        shares = close.doubled / _MOST_DOUBLED, close.doubled_beyond / _MOST_DOUBLED_BEYOND
        return max(max(shares) / (3 if warped else 1), close.doubled_grossly / _MOST_GROSS)


@dataclass(frozen=True, eq=False)
class Verdict:
    alignment: Alignment
    overlap: float
    figures: Figures | None  # None where there is no pose at all
    fault: str | None  # why the pose must not be trusted
    expected: bool = False  # whether the pose was known beforehand, and not the luckiest of many

    @property
    def grounds(self) -> str:
        """Why a pose without a fault is trusted."""
        if self.expected:
            return "the surfaces agree where they were expected to"
        return "the surfaces agree, and no other pose fits as well"

    @property
    def pose(self) -> Similarity:
        return self.alignment.pose

    @property
    def score(self) -> float:
        return float(score(self.figures.support, self.figures.seen_through)) if self.figures else -1

    @property
    def spotless(self) -> bool:
        """Whether it is accepted with room to spare."""
        return self.fault is None and self.figures is not None and self.figures.doubling < 0.5

    @property
    def beyond_doubt(self) -> bool:
        """Whether so much agrees that a longer search could find nothing better."""
        if self.fault or self.figures is None:
            return False
        plenty = self.figures.closeness.agreeing_beyond > _PLENTY / 2
        return self.score > STRONG_SUPPORT or (self.spotless and plenty)

    @property
    def contradicts(self) -> bool:
        """Whether the clouds speak against the pose, which is more than failing to confirm it."""
        if self.figures is None:
            return False
        return self.figures.doubling > 1.5 or self.figures.seen_through > MOST_SEEN_THROUGH


NO_POSE = Verdict(
    Alignment(NOWHERE, np.nan, 0, False), 0.0, None, "the scans have no shapes in common"
)


def score(support: np.ndarray | float, seen_through: np.ndarray | float) -> np.ndarray:
    return np.asarray(support - _SEEN_THROUGH_COST * seen_through)


def judge(
    start: Similarity, source: Station, target: Station, model: Model, expected: bool = False
) -> Verdict:
    alignment = align_finely(start, source.fine, target.fine, model)
    pose, coarse = alignment.pose, (source.coarse, target.coarse)
    figures = Figures(
        float(evidence.support(pose, *coarse, MANY)),
        float(evidence.seen_through(pose, source, target, MANY)),
        evidence.closeness(pose, source, target),
        evidence.hold(pose, *coarse, model),
    )
    overlap = evidence.overlap(pose, *coarse, MANY)
    fault = _fault(figures, expected)
    if fault and overlap < _SLIVER and figures.support < LEAST_SUPPORT:
        fault = _TOO_LITTLE  # whatever else is wrong with a sliver
    if fault is None and not alignment.at_rest:
        fault = f"ICP had not come to rest after {alignment.iterations} iterations"
    return Verdict(alignment, overlap, figures, fault, expected)


def _fault(figures: Figures, expected: bool) -> str | None:
    close, mismatch = figures.closeness, "the scans do not match: at the best pose,"
    plainly = close.doubled > _MOST_DOUBLED or close.doubled_grossly > _MOST_GROSS
    if figures.doubling > 1 and plainly:
        return f"{mismatch} {close.doubled:.0%} of the shared surface is doubled"
    if figures.seen_through > MOST_SEEN_THROUGH:
        return (
            f"{mismatch} {figures.seen_through:.0%} of the points lie "
            "where the other scanner saw empty space"
        )
    if not figures.hold.shares.any():
        return _TOO_LITTLE
    if figures.hold.shares[0] < LEAST_HOLD:
        return (
            f"the shared surfaces leave a direction free, {_free_motion(figures.hold)}: "
            "include a surface that faces that way, or use targets"
        )
    if figures.support < (_LEAST_SUPPORT_IF_EXPECTED if expected else LEAST_SUPPORT):
        return _TOO_LITTLE
    unchecked = close.agreeing_beyond < _LEAST_AGREEING_BEYOND and not expected
    if unchecked or figures.doubling > 1:
        return (
            "little agrees but a floor and two walls, and those fit between any two sites: "
            + _SCAN_BETWEEN
        )
    return None


def _free_motion(hold: Hold) -> str:
    """In words, and in the target's axes."""
    shift, turn, scale = np.split(hold.motions[0], [3, 6])
    if np.linalg.norm(shift) > 0.5**0.5:
        kind, axis = "a shift along", shift
    elif abs(scale[0]) > np.linalg.norm(turn):
        return "the scale"
    else:
        kind, axis = "a turn about", turn
    axis = axis / np.linalg.norm(axis) * np.sign(axis[np.argmax(np.abs(axis))])
    others = np.count_nonzero(hold.shares < LEAST_HOLD) - 1
    return f"{kind} ({', '.join(f'{x:z.2f}' for x in axis)}){f' and {others} more' * bool(others)}"
