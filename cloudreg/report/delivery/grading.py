"""Holding stations, links, targets and check points against a tolerance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cloudreg.io.units import Unit

STATION, LINK, TARGET, CHECK = "station", "link", "target", "check point"


class Step(NamedTuple):
    """Something that the reader should do next."""

    text: str
    lines: str = ""  # for the file of edits
    is_printed: bool = True


class Graded(NamedTuple):
    kind: str
    name: str
    size: float  # of its error, in the survey's unit; NaN if nothing checks it
    meaning: str  # of that figure
    panel: str  # the id of the page's part on it
    remedy: Step


@dataclass(frozen=True)
class Grading:
    graded: Sequence[Graded]
    unit: Unit
    tolerance: float | None

    def of_kind(self, kind: str) -> list[Graded]:
        """From the worst."""
        own = (one for one in self.graded if one.kind == kind and math.isfinite(one.size))
        return sorted(own, key=lambda one: -one.size)

    @property
    def worst(self) -> dict[str, Graded | None]:
        return {
            kind: next(iter(self.of_kind(kind)), None) for kind in (STATION, LINK, TARGET, CHECK)
        }

    def fails(self, size: float) -> bool:
        return self.tolerance is not None and size > self.tolerance

    @property
    def failures(self) -> list[str]:
        """A sentence for each kind of which some are worse than the tolerance."""
        said = []
        for kind, worst in self.worst.items():
            if worst and self.tolerance and self.fails(worst.size):
                others = sum(self.fails(one.size) for one in self.of_kind(kind)) - 1
                more = f", and {others} more {'is' if others == 1 else 'are'} too" * (others > 0)
                said.append(
                    f"the {kind} {worst.name}, with {self.unit.text(worst.size)}, is beyond the "
                    f"tolerance of {self.unit.text(self.tolerance)}{more}"
                )
        return said

    @property
    def steps(self) -> list[Step]:
        """The remedy for the worst of each kind that fails, and what the grading itself lacks."""
        steps = [one.remedy for one in self.worst.values() if one and self.fails(one.size)]
        if self.tolerance is None:
            steps.append(
                Step("For a pass or a fail, give the job's tolerance, as --tolerance 3mm.")
            )
        return steps


def millimetres(unit: Unit, *lengths: float) -> list[str]:
    """Cells for a table whose header names the unit."""
    return [f"{unit.in_millimetres(x):z.2f}" if math.isfinite(x) else "-" for x in lengths]
