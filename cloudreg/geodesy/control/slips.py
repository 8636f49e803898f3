"""The usual slips in a pair of lists. Each is tried, and named if it explains the misfit."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from cloudreg.batch.estimators import fit
from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.quality import ALPHA
from cloudreg.io.units import Unit
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.numerics.fisher import f_tail

LEAVE_EMPTY = "leave unknown heights empty"
_FOOT = 0.3048
_UNITS = {_FOOT: "feet", 0.001: "millimetres"}
_CLEARLY = 0.2  # of the misfit, at most, is left once the slip is mended
_LEAST_SCALE = 2e-5  # scanners and total stations differ by less
_MOST_SCALE = 0.01  # more is no projection's
_FLAT = 1e-3  # of their extent: heights that differ by less are all one
_ON_A_MAP = 1e4  # eastings or northings are larger than this, and heights smaller
_MOST_POINTS, _MOST_EXCHANGED = 1000, 11  # 55 exchanges, and so one batch of 64 in all


class Slip(NamedTuple):
    text: str
    spoils: bool  # whether the result is wrong for it


def slips(pairs: Pairs, misfits: np.ndarray, model: Model) -> list[Slip]:
    """Name the slips that would explain the misfits (n,), judged on the points that have x, y and
    z.
    """
    full = np.flatnonzero(np.isfinite(pairs.target).all(1))
    if len(full) < 3:
        return []
    rows = full[np.argsort(-misfits[full])]
    rows = np.r_[rows[:_MOST_EXCHANGED], rows[_MOST_EXCHANGED :: 1 + len(rows) // _MOST_POINTS]]
    source, target = (a[rows] - a[rows].mean(0) for a in (pairs.source, pairs.target))
    stretches = np.array([[1, 1, 1], [-1, 1, 1], [1, 1, _FOOT], [1, 1, 1 / _FOOT]])
    exchanges = list(combinations(range(min(len(rows), _MOST_EXCHANGED)), 2))
    targets = np.tile(target, (64, 1, 1))
    targets[:4] *= stretches[:, None]
    for tried, (i, j) in zip(targets[4:], exchanges):
        tried[[i, j]] = tried[[j, i]]
    found = fit(source, targets, np.ones(len(rows)))
    size = np.sqrt(np.mean(np.sum(targets**2, 2), 1)) + 1e-300
    left = np.nan_to_num(found.rmse / size, nan=np.inf) + 1e-9
    best = int(left.argmin())

    # Three points fit too well in too many ways to prove anything.
    if len(rows) > 3 and left[best] < _CLEARLY * left[0] * (1 if len(rows) > 4 else 0.25):
        if best == 1 or left[1] < 2 * left[best]:
            return [
                Slip("the lists are of opposite handedness: east and north may be exchanged", True)
            ]
        if best < 4:
            return [
                Slip(
                    "one list's heights are in another unit than its plan: feet against metres",
                    True,
                )
            ]
        a, b = sorted(rows[list(exchanges[best - 4])])
        return [Slip(f"the ids {pairs.ids[a]} and {pairs.ids[b]} look exchanged in one list", True)]
    said = []
    for factor, unit in _UNITS.items():
        for ratio, small, large in ((factor, "source", "target"), (1 / factor, "target", "source")):
            if abs(found.transform.scale[0] / ratio - 1) < 0.003:
                text = f"the {small} looks to be in {unit} and the {large} in metres"
                said.append(
                    Slip(
                        text + (", which the scale takes up" if model.scales else ""),
                        not model.scales,
                    )
                )
    return said


def no_heights(pairs: Pairs, target: str = "the target") -> list[str]:
    """A doubt if one list has 0 for every height, and the two fit far better in plan alone."""
    full = pairs.only(np.isfinite(pairs.target).all(1))
    flat = [
        name
        for name, own in ((target, full.target), ("the source", full.source))
        if not own[:, 2].any()
    ]
    if len(full.ids) < 3 or len(flat) != 1:
        return []
    both = np.stack([full.source, full.target])
    in_space, in_plan = fit(*both), fit(*both * [1, 1, 0], model="levelled-scale")
    spans = np.ptp(both, axis=1)
    if not (in_plan.rmse < _CLEARLY * in_space.rmse and (spans[:, 2] > _FLAT * spans.max(1)).any()):
        return []
    return [f"every height in {flat[0]} is 0, though the points are not level; {LEAVE_EMPTY}"]


def turned_over(pairs: Pairs) -> list[Slip]:
    """Whether the fit is upside down, and its mirror image as good.

    Three points, or flat ones, fit their mirror image by being turned over. That spoils a fit onto
    map coordinates. A part in a workshop may well lie on its back.
    """
    full = pairs.only(np.isfinite(pairs.target).all(1))
    if len(full.ids) < 3:
        return []
    x, y, z = np.abs(full.target.mean(0))
    found = fit(full.source, np.stack([full.target, full.target[:, [1, 0, 2]]]))
    (ours, mirrored), size = found.transform.rotation[:, 2, 2], np.ptp(full.target, axis=0).max()
    is_as_good = found.rmse[1] < 3 * found.rmse[0] + 1e-6 * size
    if not (is_as_good and (ours < -0.9 or (ours < 0.7 and mirrored > 0.99))):
        return []
    text = (
        "the result is upside down, as for few or flat points of opposite handedness: east and "
        "north may be exchanged. If it really is turned over, give --upside-down"
    )
    return [Slip(text, bool(max(x, y) > _ON_A_MAP > z))]


def scale_slip(pairs: Pairs, unit: Unit | None = None) -> tuple[float, str] | None:
    """If the lists differ in scale: how far that moves the outermost point, and words for it."""
    full = pairs.only(np.isfinite(pairs.target).all(1))
    if len(full.ids) < 3:
        return None
    rigid, scaled = (
        fit(full.source, full.target, model=model) for model in ("rigid", "similarity")
    )
    left, change = 3.0 * len(full.ids) - 7, float(scaled.transform.scale) - 1
    f = (rigid.rmse**2 - scaled.rmse**2) / (scaled.rmse**2 / left + 1e-300)
    if not (
        f > 0
        and f_tail(np.array(f), np.array(1.0), np.array(left)) < ALPHA
        and _LEAST_SCALE < abs(change) < _MOST_SCALE
    ):
        return None
    size = abs(change) * float(np.linalg.norm(full.source - full.source.mean(0), axis=1).max())
    length = unit.text(size) if unit else f"{size:.2g}"
    return size, (
        f"the control is {abs(change) * 1e6:.0f} ppm {'larger' if change > 0 else 'smaller'} than "
        f"the survey, or {length} at its ends; if it is on a projection, give --grid-scale with "
        f"its scale, which is about {1 + change:.5f}"
    )
