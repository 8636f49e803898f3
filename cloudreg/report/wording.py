"""A survey's verdict and figures in words, for the page and the terminal alike."""

import numpy as np

from cloudreg.outcomes import Survey
from cloudreg.registration.survey.placing import BY_TARGETS
from cloudreg.report.delivery.grading import Grading


def headline(survey: Survey) -> str:
    count, missing = len(survey.stations), sum(not station.placed for station in survey.stations)
    if missing:
        return f"{missing} of {count} stations {'is' if missing == 1 else 'are'} NOT placed"
    return "Both stations are placed" if count == 2 else f"All {count} stations are placed"


def chance(probability: float) -> str:
    """A probability, never rounded up to certainty nor down to none."""
    if not 0.0001 <= probability <= 0.9999:
        return "-" if np.isnan(probability) else "> 0.9999" if probability > 0.5 else "< 0.0001"
    return f"{np.floor(probability * 1e4) / 1e4:.4f}"


def unchecked(survey: Survey) -> list[str]:
    """The stations whose place rests on a single link, and on no targets."""
    on_targets = {s.name for s in survey.stations if BY_TARGETS in s.reason}
    placed = (s for s in survey.stations if s.placed and s.name != survey.reference)
    return [
        station.name
        for station in placed
        if not (station.checked_by_loop or station.name in on_targets)
    ]


def separate_groups(survey: Survey) -> list[list[str]]:
    numbers = sorted({station.group for station in survey.stations} - {0})
    groups = [[s.name for s in survey.stations if s.group == number] for number in numbers]
    return [group for group in groups if len(group) > 1]


def summary(frame: str, grading: Grading) -> list[str]:
    """The frame and the unit, and the result against the tolerance if there is one."""
    unit, assumed = grading.unit, "No unit is stated, so metres are assumed"
    said = f"The unit is {unit.name}" if unit.is_stated else assumed
    lines = [f"The frame is that of {frame}. {said}."]
    if grading.tolerance:
        worst = (f"{kind} {x.name}, {unit.text(x.size)}" for kind, x in grading.worst.items() if x)
        result, most = "Beyond" if grading.failures else "Within", unit.text(grading.tolerance)
        lines.append(f"{result} the tolerance of {most}. The worst: {'; '.join(worst)}.")
    return lines


def matrix_rows(matrix: np.ndarray) -> list[list[str]]:
    """A matrix as text with all its digits. Rounded to six, it is metres off at map coordinates."""
    return [["", *map(repr, row)] for row in matrix.tolist()]
