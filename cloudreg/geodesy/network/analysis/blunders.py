"""Which observation of a network to remove next, and slips that no removal mends."""

from dataclasses import replace

import numpy as np
from scipy import special

from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.control.slips import slips
from cloudreg.geodesy.network.analysis.statistics import Statistics
from cloudreg.geodesy.network.observations import Observations
from cloudreg.geodesy.network.outcome import Rejection
from cloudreg.geodesy.quality import ALPHA, CLEAR_ODDS, studentised

_GROSS = 0.02  # of the reach of a station


def standing_out(found: Statistics) -> np.ndarray:
    """The suspects, worst first, that chance would not give even among so many tests.

    A precision that is stated too well fails every test. So a blunder must also stand out from
    the other residuals: from their sum of squares, or from their median if others mask it.
    """
    quality = found.quality
    rows = quality.suspects[quality.least_p_value[quality.suspects] < quality.strict_level]
    if not (found.overall.stated and found.overall.failed and len(rows)):
        return rows
    degrees = quality.degrees[rows].astype(float)
    gained = quality.point_test[rows] * degrees
    typical = max(np.nanmedian(np.abs(quality.w)) / 0.6745, 1)
    by_sum = studentised(gained, degrees, found.overall, found.rounding)[1]
    level = ALPHA if len(quality.degrees) < 30 else quality.strict_level
    return rows[np.fmin(by_sum, special.chdtrc(degrees, gained / typical**2)) < level]


def alike_control(found: Statistics, row: int) -> np.ndarray:
    """The rows of other control points whose error would explain the residuals nearly as well."""
    quality, overall = found.quality, found.overall
    rows = np.arange(len(found.system.seen.station), len(found.labels))
    gained = np.nan_to_num(quality.point_test * quality.degrees)
    usual = (overall.squares - gained[row]) / max(overall.redundancy - quality.degrees[row], 1)
    margin = 2 * np.log(CLEAR_ODDS) * (max(usual, 1) if overall.stated else 1)
    return rows[(gained[rows] > gained[row] - margin) & (rows != row) & (row in rows)]


def rejection(found: Statistics, row: int, nearly_alike: np.ndarray) -> Rejection:
    labels, quality = found.labels, found.quality
    rows = np.union1d(quality.alike(row), nearly_alike)
    alike = [f"{labels[other][1]} of {labels[other][0]}" for other in rows]
    return Rejection(*labels[row], float(np.linalg.norm(quality.errors[row])), alike)


def without(found: Statistics, row: int) -> Observations:
    """The observations, less the sighting or the control point of that row."""
    seen = found.system.seen
    if row < len(seen.station):
        return seen.only(np.arange(len(seen.station)) != row)
    wrong = np.arange(len(seen.ids)) == found.controls[row - len(seen.station)]
    return replace(seen, control=np.where(wrong[:, None], np.nan, seen.control))


def station_slips(given: Observations, found: Statistics) -> list[str]:
    """Messages on a wrong unit or handedness, in the list that fits worst or in the control.

    Such a list is compared with the one that shares most targets with it.
    """
    seen, residuals = found.system.seen, found.system.equations[0]
    lengths = np.linalg.norm(residuals, axis=1)
    if lengths.max() < _GROSS * np.abs(seen.points).max():
        return []
    worst = int(np.bincount(seen.station, lengths**2).argmax())
    own = given.only(given.station == worst)
    shared = np.bincount(
        given.station[np.isin(given.target, own.target) & (given.station != worst)], minlength=1
    )
    other, neighbour = (
        given.only(given.station == shared.argmax()),
        np.full_like(given.control, np.nan),
    )
    neighbour[other.target] = other.points
    said = []
    for name, points in (
        (given.stations[shared.argmax()], neighbour),
        ("the control", given.control),
    ):
        pairs = Pairs(
            [given.ids[t] for t in own.target], own.points, points[own.target], None, None, []
        )
        named = slips(pairs, np.ones(len(pairs.ids)), found.system.model)
        said += [
            f"from {given.stations[worst]} to {name}, {slip.text}" for slip in named if slip.spoils
        ]
    unit = (
        "the residuals are a large part of the stations' size: check the ids, the units and the "
        "order of the axes"
    )
    return said or [unit]
