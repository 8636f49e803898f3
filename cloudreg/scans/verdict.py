"""Choosing among candidate poses, and refusing where the clouds do not bear one out.

The limits are shares of the points, so they hold in any unit and at any density.
"""

from dataclasses import dataclass, replace

import numpy as np

from cloudreg.scans import evidence
from cloudreg.scans.alignment import Alignment, align_finely
from cloudreg.scans.proposals import differ, take
from cloudreg.scans.station import Station
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_LEAST_SUPPORT = 0.025  # what unrelated scans of like sites reach by chance
_LEAST_HOLD = 0.005
_LEAST_AGREEING_BEYOND, _MOST_DOUBLED_BEYOND = 0.02, 0.3
_MOST_DOUBLED = 0.125
# A poor scanner doubles surfaces too, but puts nothing into empty space. More is allowed where
# both scanners' sights are known and next to nothing lies in them.
_MOST_DOUBLED_IF_CLEAR, _CLEAR = 0.25, 0.02
_MOST_SEEN_THROUGH = 0.08  # people, cars and leaves move between scans
_SEEN_THROUGH_COST = 0.5
_CONTENDER, _RIVAL = 0.75, 0.9  # shares of the best score
_MOST_CONTENDERS = 4


@dataclass(frozen=True, eq=False)
class Verdict:
    alignment: Alignment
    overlap: float
    score: float
    fault: str | None  # why the pose must not be trusted


def choose(poses: Similarity, source: Station, target: Station, model: Model) -> Verdict:
    """Finish the best pose with ICP and judge it. It is refused if another holds up as well."""
    scores = _score(
        evidence.support(poses, source, target), evidence.seen_through(poses, source, target)
    )
    first, *others = np.argsort(-scores, kind="stable")[:_MOST_CONTENDERS]
    best = _judge(take(poses, first), source, target, model)
    for index in others:
        if best.fault or scores[index] < _CONTENDER * scores[first]:
            break
        other = _judge(take(poses, index), source, target, model)
        if other.fault or not differ(best.alignment.pose, other.alignment.pose, source.coarse):
            continue
        best, other = sorted((best, other), key=lambda verdict: -verdict.score)
        if other.score >= _RIVAL * best.score:
            return replace(
                best, fault="another pose fits as well: the site is symmetric or repeats"
            )
    return best


def _score(support: np.ndarray, seen_through: np.ndarray) -> np.ndarray:
    return support - _SEEN_THROUGH_COST * seen_through


def _judge(start: Similarity, source: Station, target: Station, model: Model) -> Verdict:
    alignment = align_finely(start, source.fine, target.fine, model)
    placed = alignment.pose, source, target
    support, through = evidence.support(*placed), evidence.seen_through(*placed)
    overlap, close = evidence.overlap(*placed), evidence.closeness(*placed)
    clear = source.sight is not None and target.sight is not None and through < _CLEAR
    checks = (
        (
            close.doubled > (_MOST_DOUBLED_IF_CLEAR if clear else _MOST_DOUBLED),
            f"the scans do not match: at the best pose, {close.doubled:.0%} of the shared surface "
            "is doubled",
        ),
        (
            through > _MOST_SEEN_THROUGH,
            f"the scans do not match: at the best pose, {through:.0%} of the points lie "
            "where the other scanner saw empty space",
        ),
        (
            evidence.weakest_hold(*placed, model) < _LEAST_HOLD,
            "the shared surfaces leave a direction free, as bare ground or a corridor does",
        ),
        (support < _LEAST_SUPPORT, "too little overlap: scan another station between the two"),
        (
            close.agreeing_beyond < _LEAST_AGREEING_BEYOND
            or close.doubled_beyond > _MOST_DOUBLED_BEYOND,
            "little agrees but a floor and two walls, and those fit between any two sites",
        ),
        (
            not alignment.at_rest,
            f"ICP had not come to rest after {alignment.iterations} iterations",
        ),
    )
    fault = next((reason for fails, reason in checks if fails), None)
    return Verdict(alignment, overlap, float(_score(support, through)), fault)
