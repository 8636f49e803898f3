"""A report that is delivered with a result, as a page and as CSV files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudreg.io.names import is_path, unrooted
from cloudreg.io.text.delimited import DelimitedText, formula_safe
from cloudreg.io.text.table import Table
from cloudreg.report import html
from cloudreg.report.delivery.grading import Grading, Step
from cloudreg.report.delivery.plan import WIDTH, Plan

TABLES = "tables"  # the folder of the CSV files
_OF_FILES = ("reference", "initial", "merge", "control", "targets", "edits", "hold", "about")


class Section(NamedTuple):
    """Two stations' points on one surface, seen from its side."""

    caption: str
    points: Sequence[np.ndarray]  # for each station (n, 2), from -1 to 1
    colours: Sequence[str]
    width: str
    half_height: str


class Panel(NamedTuple):
    """What the page shows of a station, a link or a target when that is chosen."""

    id: str
    title: str
    facts: Sequence[tuple[str, str]]
    related: Sequence[tuple[str, str]] = ()  # the text and the id of other panels
    legend: Sequence[tuple[str, str]] = ()  # the name and the colour of each station drawn
    sections: Sequence[Section] = ()
    also: str = ""  # the id of a panel that is shown with this one
    edit: Step | None = None
    is_printed: bool = False  # even if it is not chosen


@dataclass(frozen=True)
class Record:
    """What a result was computed from, for the client's file."""

    command: str
    checksums: Mapping[Path, str]
    options: Mapping[str, Any]  # by keyword; those that are None or False were not given
    system: str | None  # the name of the coordinate system
    about: Mapping[str, str] = field(default_factory=dict)  # whose job it is

    @property
    def inputs(self) -> Table:
        rows = [[unrooted(path), checksum] for path, checksum in self.checksums.items()]
        return Table("Inputs", [["file", "SHA-256"], *rows], names=2, key="inputs")

    @property
    def flags(self) -> list[str]:
        """The options as they would be typed."""

        def typed(value: Any) -> str:
            if isinstance(value, str | int | float | Path):
                return "" if value is True else f" {value}"
            is_words = isinstance(value, list | tuple) and all(np.isscalar(x) for x in value)
            return " " + (",".join(map(str, value)) if is_words else "(given in Python)")

        given = {key: x for key, x in self.options.items() if x is not None and x is not False}
        given |= {key: unrooted(given[key]) for key in _OF_FILES if is_path(given.get(key))}
        return [f"--{key.replace('_', '-')}{typed(value)}" for key, value in given.items()]


@dataclass(frozen=True, eq=False)
class Delivery:
    headline: str
    frame: str  # whose frame the result stands in
    grading: Grading
    doubts: Sequence[str]  # all the reasons for a fail but the tolerance
    notes: Sequence[str]
    steps: Sequence[Step]  # besides those of the grading
    is_checked: bool  # whether nothing in it rests on one observation
    plans: Sequence[Plan]
    legend: str  # of the plans
    panels: Sequence[Panel]
    tables: Sequence[Table]
    record: Record
    remarks: Sequence[str] = ()  # what the result rests on that nothing has tested

    @property
    def fails(self) -> bool:
        return bool(self.doubts or self.grading.failures)

    def page(
        self, template: str = "delivery.html", scripts: Sequence[str] = (), **more: Any
    ) -> str:
        steps = [*self.steps, *self.grading.steps]
        if not self.fails:
            text = "Look at the plan and the worst figures, then print this page and sign it."
            steps.append(Step(text, is_printed=False))
        return html.render(
            template,
            [html.own_script("delivery.js"), *scripts],
            headline=self.headline,
            report=self,
            steps=steps,
            unit=self.grading.unit,
            width=WIDTH,
            **more,
        )

    def csv_files(self) -> dict[str, str]:
        """The text of each table, by its key. One with no rows has its header."""
        writer, texts = DelimitedText([], ",", False), {}
        for table in [*self.tables, self.record.inputs]:
            rows = (
                [formula_safe(x) if k < table.names or x != "-" else "" for k, x in enumerate(row)]
                for row in table.rows
            )
            # Without the mark, a spreadsheet takes UTF-8 for its own code page.
            texts[table.key] = "\ufeff" + "".join(writer.line(row) + "\n" for row in rows)
        return texts


def csv_paths(folder: Path, keys: Sequence[str]) -> dict[str, Path]:
    return {key: folder / TABLES / f"{key}.csv" for key in (*keys, "inputs")}
