"""Point lists: `id,x,y,z` under a header, or bare columns."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import IN_DEGREES, looks_like_degrees
from cloudreg.io.files import check_readable
from cloudreg.io.text import columns, gsi, headless, workbook
from cloudreg.io.text.delimited import (
    COMMENT,
    DelimitedText,
    formula_safe,
    from_formula_safe,
    read_table,
)
from cloudreg.io.text.numbers import is_number, ungrouped
from cloudreg.io.text.rows import numbers_in_cells
from cloudreg_kernels.core.errors import CloudregError

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_TOTALS = ("total", "sum", "summe", "mean", "average")


@dataclass(frozen=True, eq=False)
class PointList:
    ids: list[str] | None
    points: np.ndarray  # (n, 3); NaN for a coordinate that was not measured
    sigmas: np.ndarray | None  # (n, 3)
    lines: list[int]  # where each point stands in the file, from 0
    layout: columns.Columns
    assumed: list[str]  # what the file left open, for the user to see
    stations: list[str] | None


def read_point_list(path: Path, named: str | None = None, degrees: bool = False) -> PointList:
    """Read a point list, whatever its suffix.

    Args:
        named: The text of `--columns`.
        degrees: Whether x and y are a longitude and a latitude, which is otherwise refused.
    """
    layout = None if named is None else columns.from_option(named, degrees)
    check_readable(path)
    try:
        return parse(table_of(path), layout, degrees=degrees)
    except CloudregError as error:
        raise CloudregError(f"{path}: {error}") from error


def table_of(path: Path) -> DelimitedText:
    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise CloudregError("it is an old or a locked workbook; save it as plain .xlsx or as CSV")
    if start == b"PK\3\4" or path.suffix.lower() == ".xlsx":
        return workbook.read_workbook(path)
    table = read_table(path)
    return gsi.as_table(table) if gsi.holds_gsi(table) else table


def csv_text(
    header: Sequence[str],
    names: Sequence[Sequence[str]],
    numbers: np.ndarray,
    last: Sequence[str] = (),
) -> str:
    """A CSV file of names, which stay text, and of numbers with all the digits of their float64.

    Args:
        last: A column of words after the numbers.
    """
    table = DelimitedText([], ",", False)
    rows = (
        [*map(formula_safe, own), *(repr(x) if x == x else "" for x in row), *last[k : k + 1]]
        for k, (own, row) in enumerate(zip(names, numbers.tolist()))
    )
    return "".join(table.line(row) + "\n" for row in (list(header), *rows))


def parse(
    table: DelimitedText,
    given: columns.Columns | None = None,
    strict: bool = False,
    degrees: bool = False,
) -> PointList:
    """Read the points.

    A layout that is `given` may name only the first columns, unless `strict`.
    """
    layout, rows = point_rows(table, given, degrees)
    layout = layout or _guessed(table, rows)
    places = layout.coordinates + layout.sigmas
    needed = max(*places, layout.id or 0, layout.station or 0) + 1
    lines = [*rows]

    def coordinates() -> Iterator[list[str]]:
        for number, cells in rows.items():
            whole = table.separator != " " and (strict or not given)
            if len(cells) < needed or (whole and any(cells[layout.width :])):
                raise CloudregError(
                    f"line {number + 1} has {len(cells)} columns where {layout.width} are "
                    "expected; the file is truncated, or a cell holds the separator"
                )
            yield [cells[place] for place in places]

    values = numbers_in_cells(coordinates(), len(places), lambda row: f"line {lines[row] + 1}")
    values[:, 2] *= layout.height_unit
    check_decimal_marks(table, [cells[place] for cells in rows.values() for place in places])
    if not (given or layout.unit or degrees) and looks_like_degrees(values[:, :3]):
        raise CloudregError(f"{IN_DEGREES}. If they are lengths, say so with --columns")
    ids, stations = (
        None if place is None else [_plain(cells[place]) for cells in rows.values()]
        for place in (layout.id, layout.station)
    )
    assumed = list(layout.assumed)
    if table.legacy and not all(map(str.isascii, (ids or []) + (stations or []))):
        assumed.append("not Unicode, so ids are read as Windows-1252; save it as UTF-8 to be sure")
    sigmas = values[:, 3:] * layout.sigma_factors if layout.sigmas else None
    return PointList(ids, values[:, :3], sigmas, lines, layout, assumed, stations)


def _guessed(table: DelimitedText, rows: dict[int, list[str]]) -> columns.Columns:
    try:
        return headless.from_rows([*rows.values()])
    except CloudregError as error:
        if lack := columns.lacking(_names_above(table, min(rows))):
            raise CloudregError(lack[0]) from error
        raise


def _plain(name: str) -> str:
    """An id in one form for each accent and one kind of blank, so that ids that look
    alike match.
    """
    return " ".join(unicodedata.normalize("NFC", from_formula_safe(name)).split())


def point_rows(
    table: DelimitedText, given: columns.Columns | None, degrees: bool = False
) -> tuple[columns.Columns | None, dict[int, list[str]]]:
    """The layout if it is stated, and each point's cells by line. Titles may stand above."""
    start, layout = 0, given
    if table.header:
        layout = columns.from_header(table.header, degrees)
    elif not given:
        start, layout = _header(table, degrees)
    header = table.cells(table.lines[start - 1]) if start else None
    least = 1 if layout and not given else 2  # numbers in the first point's row
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(table.lines[start:], start):
        cells = table.cells(line)
        if not any(cells) or cells == header:
            continue
        if not cells[0].startswith(COMMENT) or _SPREADSHEET_ERROR.fullmatch(cells[0]):
            # Above the first point may stand titles, or under a header a row of units.
            if rows or sum(map(is_number, cells)) >= least or _height_only(cells):
                rows[number] = cells
        elif re.fullmatch(r"#\w+", cells[0]) and sum(map(is_number, cells)) >= 3:
            raise CloudregError(
                f"line {number + 1}: {cells[0]!r} may be an id or a comment; "
                "rename the point, or put a blank after the #"
            )
    if not rows:
        # With too few numbers to tell the separator by, the header may have any.
        headers = (re.split(r"[,;|\s]+", line.strip()) for line in table.lines[:20])
        lack = None if layout else next(filter(None, map(columns.lacking, headers)), None)
        raise CloudregError(
            lack[0] if lack else "no points found: expected x,y,z or id,x,y,z in plain numbers"
        )
    names = [] if layout else _names_above(table, min(rows))
    if (lack := columns.lacking(names)) and lack[1] and max(map(len, rows.values())) <= len(names):
        raise CloudregError(lack[0])
    if (last := rows[max(rows)][0]).casefold() in _TOTALS:
        raise CloudregError(
            f"line {max(rows) + 1}: {last!r} looks like no point; delete or rename it"
        )
    for number, cells in () if layout else rows.items():
        if _SPREADSHEET_ERROR.fullmatch(cells[0]):
            raise CloudregError(f"line {number + 1}: {cells[0]!r} is not a plain number or an id")
    return layout, rows


def _height_only(cells: list[str]) -> bool:
    return cells[1:3] == ["", ""] and len(cells) > 3 and is_number(cells[3])


def _header(table: DelimitedText, degrees: bool) -> tuple[int, columns.Columns | None]:
    """The last line above the first point that names the columns, and the next line's number."""
    found: tuple[int, columns.Columns | None] = (0, None)
    for number, line in enumerate(table.lines):
        numbers = sum(map(is_number, table.cells(line)))
        if numbers >= 3 and not line.lstrip().startswith(COMMENT):
            break
        if numbers == 0 and (layout := columns.from_header(_names(table, line), degrees)):
            found = (number + 1, layout)
    return found


def _names_above(table: DelimitedText, number: int) -> list[str]:
    return next((_names(table, x) for x in reversed(table.lines[:number]) if x.strip()), [])


def _names(table: DelimitedText, line: str) -> list[str]:
    """A header's cells, less a comment mark before them and the units between them."""
    cells = table.cells(line.lstrip("#/ "))
    return [cell for cell in cells if table.separator != " " or cell[:1] not in "[("]


def check_decimal_marks(table: DelimitedText, cells: list[str]) -> None:
    """Refuse mixed decimal marks, and commas that might be grouping thousands."""
    plain = [*ungrouped(cells)]
    # Where groups were taken out, a comma that is left marks decimals.
    is_settled, cells = sum(map(len, plain)) < sum(map(len, cells)), plain
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and any("." in cell for cell in cells):
        raise CloudregError(f"{with_comma[0]!r} has a comma where other numbers have a point")
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma)
    if with_comma and grouped and table.separator != ";" and not is_settled:
        raise CloudregError(
            f"the comma in {with_comma[0]!r} may mark decimals or thousands; "
            "save the list with decimal points"
        )
