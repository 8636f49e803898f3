"""Tests and reliability, as words and tables."""

import math
from collections.abc import Sequence

import numpy as np

from cloudreg.geodesy.quality import ALPHA, CRITICAL, POWER, GlobalTest, Quality
from cloudreg.io.text.table import Table
from cloudreg.io.units import Unit, figure


def global_test(test: GlobalTest) -> str:
    if test.redundancy == 0:
        return "There is no redundancy: nothing checks the result."
    text = f"sigma0 is {test.sigma0:.4g}, with a redundancy of {test.redundancy}."
    if not test.stated:
        return (
            f"{text} No precision is stated, so there is no global test, and the points are "
            "tested against one another."
        )
    return (
        f"{text} The global test {'FAILS' if test.failed else 'passes'} (p = {test.p_value:.2g})."
    )


def tables(
    quality: Quality,
    header: Sequence[str],
    labels: Sequence[Sequence[str]],
    rows: Sequence[int],
    unit: Unit | None = None,
) -> list[Table]:
    """The tables of tests and reliability for the points at these rows.

    Lengths are in millimetres if their `unit` is given.
    """
    factor, mm = (unit.in_millimetres(1.0), " [mm]") if unit else (1.0, "")
    suspects, unchecked = set(quality.suspects), quality.unchecked
    tests = [[*header, *(f"d{a}{mm}" for a in "xyz"), "wx", "wy", "wz", "point test", "remark"]]
    lengths = "detectable x", "y", "z", "effect"
    reliability = [[*header, "rx", "ry", "rz", *(x + mm for x in lengths), "in deviations"]]
    digits = 2 if unit else decimals(quality.residuals)
    for row in rows:
        remark = "SUSPECT" if row in suspects else "not checked" if unchecked[row] else ""
        values = *quality.w[row], quality.point_test[row]
        tests.append(
            [
                *labels[row],
                *fixed(factor * quality.residuals[row], digits),
                *fixed(values, 1),
                remark,
            ]
        )
        effects = np.fmax.reduce([factor * quality.effect[row], quality.effect_ratio[row]], 1)
        sizes = (
            "unbounded" if x == np.inf else figure(x)
            for x in (*factor * quality.detectable[row], *effects)
        )
        reliability.append([*labels[row], *fixed(quality.redundancy[row], 2), *sizes])
    marked = [number for number, row in enumerate(rows, 1) if row in suspects]
    notes = (
        f"Observed minus adjusted. Each test is at {ALPHA:.1%}, which for w with a stated "
        f"precision is {CRITICAL:.2f}.",
        "r is the share of an error that shows in its residual. A detectable bias is found "
        f"in {POWER:.0%} of "
        "cases. Its effect is how far it would move the point, and at most any result in "
        "that one's standard deviations.",
    )
    return [
        Table("Residuals and tests", tests, notes[0], len(header), marked),
        Table("Reliability", reliability, notes[1], len(header)),
    ]


def decimals(residuals: np.ndarray) -> int:
    """How many decimals to show: four, or more for residuals that four would hide."""
    largest = np.abs(np.nan_to_num(residuals)).max(initial=0)
    return min(max(4, 1 - math.floor(math.log10(largest))), 8) if largest > 1e-9 else 4


def fixed(values: Sequence[float] | np.ndarray, digits: int) -> list[str]:
    return [f"{x:z.{digits}f}" if np.isfinite(x) else "-" for x in values]
