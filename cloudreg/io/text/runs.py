"""Runs of text lines that are points: their numbers, and the same lines with new ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.io.cloud import Cloud
from cloudreg.io.text.columns import Columns
from cloudreg.io.text.delimited import Table, cleaned, decimals_text
from cloudreg.io.text.point_list import number_in
from cloudreg_kernels.core.errors import CloudregError

RUN_LINES = 100_000
NORMALS, COLORS = ("nx", "ny", "nz"), ("red", "green", "blue")


@dataclass(frozen=True)
class Run:
    lines: list[str]  # with their endings
    numbers: Sequence[int]  # of each in the file, from 0
    table: Table  # for its separator
    layout: Columns

    def values(self, places: Sequence[int]) -> np.ndarray:
        separator = None if self.table.separator == " " else self.table.separator
        try:
            if self.lines and not any('"' in line for line in self.lines):
                values = np.loadtxt(
                    self.lines, delimiter=separator, usecols=places, ndmin=2, comments=None
                )
                if len(values) == len(self.lines):
                    return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass  # the slow way knows decimal commas and empty cells, and names the line
        values = np.empty((len(self.lines), len(places)))
        for row, (number, line) in enumerate(zip(self.numbers, self.lines)):
            cells = self.table.cells(cleaned(line))
            if len(cells) <= max(places):
                raise CloudregError(
                    f"line {number + 1} has {len(cells)} columns where {self.layout.width} "
                    "are expected; "
                    "the file is truncated or damaged"
                )
            values[row] = [number_in(cells[place], number) for place in places]
        return values

    def cloud(self, bare: bool, full_color: float = 255) -> Cloud:
        points = self.values(self.layout.coordinates)
        if bare:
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
            start = "\ufeff" * line.startswith("\ufeff")
            lines.append(start + self.table.line(cells) + line[len(line.rstrip("\r\n")) :])
        return lines


def rows_text(columns: Sequence[np.ndarray], separator: str) -> str:
    """Whole numbers and floats, each with just its digits."""
    rows = zip(
        *(map(repr, part.tolist()) for column in columns for part in np.atleast_2d(column.T))
    )
    return "".join(separator.join(row) + "\n" for row in rows)
