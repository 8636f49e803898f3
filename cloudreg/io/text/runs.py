"""Runs of text lines that are points: their numbers, and the same lines with new ones."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cloudreg.io.cloud import Cloud, Detail
from cloudreg.io.text.columns import Columns
from cloudreg.io.text.delimited import DelimitedText, cleaned, decimals_text
from cloudreg.io.text.rows import numbers_in_cells, numbers_in_lines
from cloudreg_kernels.core.errors import CloudregError

RUN_LINES = 100_000
NORMALS, COLORS = ("nx", "ny", "nz"), ("red", "green", "blue")


@dataclass(frozen=True)
class Run:
    """Consecutive lines of a text file that are points."""

    lines: list[str]  # with their endings
    numbers: Sequence[int]  # of each in the file, from 0
    table: DelimitedText  # for its separator
    layout: Columns

    def values(self, places: Sequence[int]) -> np.ndarray:
        """The numbers in those columns, with NaN for what was not measured."""

        def cells() -> Iterator[list[str]]:
            for row, line in enumerate(self.lines):
                found = self.table.cells(cleaned(line))
                if len(found) <= max(places):
                    raise CloudregError(
                        f"{self._name(row)} has {len(found)} columns where {self.layout.width} "
                        "are expected; the file is truncated or damaged"
                    )
                yield [found[place] for place in places]

        if any('"' in line for line in self.lines):  # a quoted cell may hold the separator
            return numbers_in_cells(cells(), len(places), self._name, cloud=True)
        return numbers_in_lines(self.lines, places, self.table.separator, cells(), self._name)

    def points(self) -> np.ndarray:
        """The coordinates, with the heights in the unit of the plan."""
        points = self.values(self.layout.coordinates)
        points[:, 2] *= self.layout.height_unit
        return points

    def _name(self, row: int) -> str:
        return f"line {self.numbers[row] + 1}"

    def cloud(self, detail: Detail, full_color: float = 255) -> Cloud:
        points = self.points()
        if detail == Detail.INTENSITY and (places := self.layout.places("intensity")):
            with suppress(CloudregError):  # the points are of use without it
                return Cloud(points, intensity=self.values(places)[:, 0])
        if detail < Detail.ALL:
            return Cloud(points)
        colors, normals, intensity = (
            self.values(places) if (places := self.layout.places(*roles)) else None
            for roles in (COLORS, NORMALS, ("intensity",))
        )
        colors = None if colors is None else colors / full_color
        return Cloud(points, colors, normals, 0, None if intensity is None else intensity[:, 0])

    def replaced(self, places: Sequence[int], values: np.ndarray, mark: str = ".") -> list[str]:
        """The lines with those columns replaced, except where a value is NaN."""
        texts, lines = iter(decimals_text(values, mark)), []
        for line in self.lines:
            cells = self.table.cells(cleaned(line))
            for place, text in zip(places, texts):
                cells[place] = cells[place] if text == "nan" else text
            start = "\ufeff" if line.startswith("\ufeff") else ""
            lines.append(start + self.table.line(cells) + line[len(line.rstrip("\r\n")) :])
        return lines


def rows_text(columns: Sequence[np.ndarray], separator: str) -> str:
    """Lines of whole numbers and floats, each with the fewest digits that give it back."""
    rows = zip(
        *(map(repr, part.tolist()) for column in columns for part in np.atleast_2d(column.T))
    )
    return "".join(separator.join(row) + "\n" for row in rows)
