"""XYZ and its relatives, and point lists as text, of any length. Other columns pass as text."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Extent, Pieces, Source, filled, whole_numbers
from cloudreg.io.directions import not_turned
from cloudreg.io.motion import Motion
from cloudreg.io.returns import NoReturns
from cloudreg.io.systems import System, SystemChoice
from cloudreg.io.text import columns, headless, point_list
from cloudreg.io.text.columns import Columns
from cloudreg.io.text.delimited import (
    COMMENT,
    DelimitedText,
    bounded_lines,
    cleaned,
    encoding_of,
    table_of_lines,
)
from cloudreg.io.text.moving import moved_rows, moved_sigmas
from cloudreg.io.text.numbers import is_number, ungrouped, value_of
from cloudreg.io.text.runs import COLORS, NORMALS, RUN_LINES, Run, rows_text
from cloudreg_kernels.core.errors import CloudregError

_HEAD_LINES, _HEAD_BYTES = 2000, 1 << 16


@dataclass(frozen=True)
class _Head:
    """What the first lines show."""

    table: DelimitedText
    layout: Columns
    first: int  # the line of the first point
    titles: set[str]  # the lines above it, which may come again
    mark: str  # of decimals
    full_color: float


def describe(source: Source) -> dict[str, str]:
    layout = _head(source).layout
    assumed = {"assumed": "; ".join(layout.assumed)} if layout.assumed else {}
    names = ["x, y, z", *layout.carried, *layout.others()]
    return {"format": "text, a point to a line", "attributes": ", ".join(names)} | assumed


def others(source: Source) -> list[str]:
    return _head(source).layout.others()


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    head = _head(source)
    no_returns = _no_returns(source, head)
    for _, _, run in _runs(source.path, head):
        cloud = run.cloud(detail, head.full_color)
        yield replace(cloud, points=no_returns.marked(cloud.points))


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    head = _head(source)
    layout, normals = head.layout, head.layout.places(*NORMALS)
    no_returns = _no_returns(source, head)
    with _text(source.path, out) as sink:
        for start, lines, run in _runs(source.path, head):
            points = no_returns.marked(run.points())
            values = moved_rows(points, run.numbers, motion) / [1, 1, layout.height_unit]
            if normals:
                values = np.c_[values, motion.vectors(points, run.values(normals))]
            if layout.sigmas:
                values = np.c_[
                    values, moved_sigmas(points, run.values(layout.sigmas), layout, motion)
                ]
            places = [*layout.coordinates, *normals, *layout.sigmas]
            for number, line in zip(run.numbers, run.replaced(places, values, head.mark)):
                lines[number - start] = line
            sink.writelines(lines)
    return layout.assumed + no_returns.notes + not_turned(layout.unknown, motion)


def unit(source: Source) -> str:
    return _head(source).layout.unit


def _no_returns(source: Source, head: _Head) -> NoReturns:
    if head.layout.id is not None:
        return NoReturns(None)
    return NoReturns(lambda: (run.points() for *_, run in _runs(source.path, head)))


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    """Write a text cloud.

    `.xyz`, `.xyzn` and `.xyzrgb` have no header, so the suffix sets the columns.
    """
    suffix = out.suffix.lower()
    has = {"colours": extent.colors, "normals": extent.normals, "intensity": bool(extent.intensity)}
    wanted = {".xyz": [], ".xyzn": ["normals"], ".xyzrgb": ["colours"]}.get(
        suffix, [k for k in has if has[k]]
    )
    separator = {".csv": ",", ".tsv": "\t"}.get(suffix, " ")
    names = {"colours": COLORS, "normals": NORMALS, "intensity": ("intensity",)}
    with out.open("w", encoding="utf-8") as sink:
        if not suffix.startswith(".xyz"):
            sink.write(
                separator.join(["x", "y", "z", *(name for k in wanted for name in names[k])]) + "\n"
            )
        for _, cloud in pieces:
            count = len(cloud.points)
            colors = filled(cloud.colors, count, 3)
            values = {
                "colours": colors
                if suffix == ".xyzrgb"
                else whole_numbers(colors, 255).astype(int),
                "normals": filled(cloud.normals, count, 3),
                "intensity": filled(cloud.intensity, count),
            }
            sink.write(rows_text([cloud.points, *(values[k] for k in wanted)], separator))
    return [f"not carried by {suffix}: {k}" for k in has if has[k] and k not in wanted]


@contextmanager
def _text(path: Path, out: Path | None = None) -> Iterator[TextIO]:
    """Open `path` to read, or `out` to write in its encoding.

    Bytes of any code page pass unchanged.
    """
    with path.open("rb") as stream:
        encoding = encoding_of(stream.read(_HEAD_BYTES))
    try:
        with (out or path).open(
            "w" if out else "r", encoding=encoding, errors="surrogateescape", newline=""
        ) as text:
            yield text
    except UnicodeError:
        raise CloudregError(f"it is truncated, or not the {encoding} text it seems") from None


def _head(source: Source) -> _Head:
    with _text(source.path) as stream:
        table = table_of_lines([*itertools.islice(bounded_lines(stream), _HEAD_LINES)])
    layout, rows = point_list.point_rows(
        table, columns.from_option(source.columns) if source.columns else None
    )
    layout = layout or headless.of_a_cloud([*rows.values()], source.path.suffix.lower())
    point_list.parse(table, layout, strict=not source.columns)
    cells = [
        row[place] for row in rows.values() for place in layout.coordinates if place < len(row)
    ]
    shades = [
        row[place] for row in rows.values() for place in layout.places(*COLORS) if place < len(row)
    ]
    levels = [value_of(cell) for cell in shades if is_number(cell)]
    full = (
        65535
        if max(levels, default=0) > 255
        else 1
        if max(levels, default=0) <= 1 and not all(map(str.isdigit, shades))
        else 255
    )
    mark = "," if any("," in cell for cell in ungrouped(cells)) else "."
    return _Head(table, layout, min(rows), set(table.lines[: min(rows)]), mark, full)


def _runs(path: Path, head: _Head) -> Iterator[tuple[int, list[str], Run]]:
    """The number of a run's first line, all its lines, and those of them that are points."""

    def is_point(line: str) -> bool:
        if line[0].isdigit() and not head.titles:
            return True
        text = cleaned(line)
        return (
            text not in head.titles
            and bool(text.strip(head.table.separator + ' \t"'))
            and not text.lstrip(' \t"').startswith(COMMENT)
        )

    with _text(path) as stream:
        every = bounded_lines(stream)
        for start in itertools.count(0, RUN_LINES):
            if not (lines := [*itertools.islice(every, RUN_LINES)]):
                return
            numbers = [
                n for n, line in enumerate(lines, start) if n >= head.first and is_point(line)
            ]
            yield (
                start,
                lines,
                Run([lines[n - start] for n in numbers], numbers, head.table, head.layout),
            )
