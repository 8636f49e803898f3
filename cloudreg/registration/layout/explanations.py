"""Why a pose is accepted or not, in words: by the term of the score that decides it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.registration.layout.comparisons import Comparison, Comparisons
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.station.station import Station

NO_POSE = "the scans have no shapes in common"
MIRRORED = "the mirror image fits far better: look for a reversed or swapped axis"
NOT_CHECKED = "empty space was not checked, since no scanner's place is known"
FORBIDDEN = "the edits forbid this link"
CLASH = "it fits by itself, but not with the stations that overlap these two"
_SCAN_BETWEEN = "scan another station between the two"
_NAME_A_NEIGHBOUR = f"name its neighbour, or {_SCAN_BETWEEN}"
_LITTLE = "little agrees but a floor and two walls, and those fit between any two sites"
_MISMATCH = "the scans do not match: at the best pose,"
_INEXACT = f"{_MISMATCH} shared surfaces lie farther apart than the noise explains"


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
        agree = f"{targets}the surfaces" if self.fit.has_overlap else f"{self.fit.targets} targets"
        return f"{agree} agree{grounds}" + ("" if self.fit.viewpoints else f"; {NOT_CHECKED}")


def fault(one: Comparison, comparisons: Comparisons, odds: float, told: float = 0.0) -> str | None:
    """Why a pose falls short of those log-odds even with no rival, if it were also `told`."""
    model, fit, support = comparisons.model, one.fit, one.support
    if (
        model.credit(support, one.cost, max(told, one.told)) + one.prior - one.cost - model.apart
        >= odds
    ):
        return None
    if not (fit.has_overlap or fit.targets):
        return f"too little overlap: {_SCAN_BETWEEN}"
    if one.cost > model.most / 2 and fit.seen_through > fit.doubled:
        return f"{_MISMATCH} surfaces lie where the other scanner saw empty space"
    if one.cost > model.most / 2 or fit.targets:
        return _INEXACT
    if any(comparisons.stations[node].is_on_lines for node in one.pair):
        return "the scan lines lie too far apart to give the surfaces a plane: scan more densely"
    if model.hold * support.held < model.apart + odds:
        return (
            f"the shared surfaces leave a direction free, {_free_motion(fit)}: "
            "include a surface that faces that way, or use targets"
        )
    if model.agreement(support._replace(inexact=0)) > model.apart + odds + one.cost:
        return _INEXACT
    return f"{_LITTLE}: {_SCAN_BETWEEN}"


def rivalry(
    places: Sequence[tuple[int, int, np.ndarray]], stations: Sequence[Station], names: Sequence[str]
) -> str:
    """Places, each of a station beside another, as a position and a heading in that one's file."""

    def place(node: int, beside: int, matrix: np.ndarray) -> str:
        position = stations[beside].from_file.inverse().apply(matrix[:3, 3])
        digits = max(0, int(np.ceil(np.log10(stations[beside].from_file.scale))))
        heading = round(np.degrees(np.arctan2(matrix[1, 0], matrix[0, 0]))) % 360
        numbers = ", ".join(f"{x:z.{digits}f}" for x in position)
        return f"{names[node]} stands at ({numbers}) in {names[beside]}, turned {heading}°"

    if len(places) < 2:
        return f"{place(*places[0])}, but a like place may fit as well: {_NAME_A_NEIGHBOUR}"
    return f"another pose fits as well: either {place(*places[0])}, or {place(*places[1])}"


def _free_motion(fit: PairFit) -> str:
    """The weakest motion in words, in the target's axes."""
    shift, turn, scale = np.split(fit.constraint.motions[0], [3, 6])
    shift = shift + np.cross(turn, fit.constraint.middle) + scale * fit.constraint.middle
    if np.linalg.norm(shift) > 0.5**0.5:
        kind, axis = "a shift along", shift
    elif abs(scale[0]) > np.linalg.norm(turn):
        return "the scale"
    else:
        kind, axis = "a turn about", turn
    axis = axis / np.linalg.norm(axis) * np.sign(axis[np.argmax(np.abs(axis))])
    more = f" and {others} more" if (others := len(fit.loose_motions[1:])) else ""
    return f"{kind} ({', '.join(f'{x:z.2f}' for x in axis)}){more}"
