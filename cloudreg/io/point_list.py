"""Point lists: `id,x,y,z` under a header, or bare columns."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.io import columns
from cloudreg.io.cloud import Cloud, move
from cloudreg.io.files import check_readable
from cloudreg.io.text import COMMENT, LEGACY_ENCODING, Table, is_number, read_table
from cloudreg_kernels.errors import CloudregError

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_NOT_MEASURED = ("", "nan")


@dataclass(frozen=True, eq=False)
class PointList:
    ids: list[str] | None
    points: np.ndarray  # (n, 3); NaN for a coordinate that was not measured
    sigmas: np.ndarray | None  # (n, 3)
    lines: list[int]  # where each point stands in the file, from 0
    layout: columns.Columns
    assumed: list[str]  # what the file left open, for the user to see


def read_point_list(path: Path) -> PointList:
    """Read a point list, whatever its suffix."""
    check_readable(path)
    try:
        return _parse(read_table(path))
    except CloudregError as error:
        raise CloudregError(f"{path}: {error}") from error


def describe(path: Path) -> dict[str, str]:
    listed = _parse(read_table(path))
    names = (
        "id, " * (listed.ids is not None) + "x, y, z" + ", sx, sy, sz" * (listed.sigmas is not None)
    )
    assumed = {"assumed": "; ".join(listed.assumed)} if listed.assumed else {}
    return {"format": "point list", "attributes": names} | assumed


def chunks(path: Path, bare: bool = False) -> Iterator[Cloud]:
    yield Cloud(_parse(read_table(path)).points)


def write_moved(path: Path, out: Path, matrix: np.ndarray, frame: Path | None) -> list[str]:
    table = read_table(path)
    listed = _parse(table)
    lines = list(table.lines)
    for number, point in zip(listed.lines, move(matrix, listed.points).tolist()):
        cells = table.cells(lines[number])
        comma = any("," in cells[place] for place in listed.layout.coordinates)
        for place, value in zip(listed.layout.coordinates, point):
            cells[place] = repr(value).replace(".", "," if comma else ".")
        lines[number] = table.line(cells)
    out.write_text(
        "\n".join(lines), LEGACY_ENCODING if table.legacy else "utf-8", "surrogateescape"
    )
    return [] if listed.sigmas is None else ["its standard deviations still refer to the old axes"]


def _parse(table: Table) -> PointList:
    layout, rows = _rows(table)
    places = layout.coordinates + layout.sigmas
    needed = max(*places, layout.id or 0) + 1
    values = np.empty((len(rows), len(places)))
    for row, (number, cells) in enumerate(rows.items()):
        if len(cells) < needed or (table.separator != " " and any(cells[layout.width :])):
            raise CloudregError(
                f"line {number + 1} has {len(cells)} columns where {layout.width} are expected; "
                "the file is truncated, or a cell holds the separator"
            )
        values[row] = [_number(cells[place], number) for place in places]
    _check_decimal_marks(table, [cells[place] for cells in rows.values() for place in places])
    ids = None if layout.id is None else [_plain(cells[layout.id]) for cells in rows.values()]
    assumed = []
    if not layout.named:
        assumed.append(f"no header, so the columns are read as {'id,' * bool(ids)}x,y,z")
    if table.legacy and not all(map(str.isascii, ids or [])):
        assumed.append("not Unicode, so ids are read as Windows-1252; save it as UTF-8 to be sure")
    sigmas = values[:, 3:] if layout.sigmas else None
    return PointList(ids, values[:, :3], sigmas, [*rows], layout, assumed)


def _plain(name: str) -> str:
    """Ids that look alike are alike: one form of each accent, and one kind of blank."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _rows(table: Table) -> tuple[columns.Columns, dict[int, list[str]]]:
    """The layout, and the cells of each point by line. Titles may stand above the first point."""
    start, layout = _header(table)
    header = table.cells(table.lines[start - 1]) if layout else None
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(table.lines[start:], start):
        cells = table.cells(line)
        if not any(cells) or cells == header:
            continue
        if not cells[0].startswith(COMMENT) or _SPREADSHEET_ERROR.fullmatch(cells[0]):
            # Above the first point may stand titles, or under a header a row of units.
            if rows or sum(map(is_number, cells)) >= (1 if layout else 2):
                rows[number] = cells
        elif re.fullmatch(r"#\w+", cells[0]) and sum(map(is_number, cells)) >= 3:
            raise CloudregError(
                f"line {number + 1}: {cells[0]!r} may be an id or a comment; "
                "rename the point, or put a blank after the #"
            )
    if not rows:
        raise CloudregError("no points found: expected x,y,z or id,x,y,z in plain numbers")
    return layout or columns.from_rows([*rows.values()]), rows


def _header(table: Table) -> tuple[int, columns.Columns | None]:
    """The last line above the first point that names the columns, and the next line's number."""
    found: tuple[int, columns.Columns | None] = (0, None)
    for number, line in enumerate(table.lines):
        numbers = sum(map(is_number, table.cells(line)))
        if numbers >= 3 and not line.lstrip().startswith(COMMENT):
            break
        if numbers == 0 and (layout := columns.from_header(_names(table, line))):
            found = (number + 1, layout)
    return found


def _names(table: Table, line: str) -> list[str]:
    """A header's cells, less a comment mark before them and the units between them."""
    cells = table.cells(line.lstrip("#/ "))
    return [cell for cell in cells if table.separator != " " or cell[:1] not in "[("]


def _number(cell: str, line: int) -> float:
    if cell.lower() in _NOT_MEASURED:
        return np.nan
    if not is_number(cell) or not np.isfinite(value := float(cell.replace(",", "."))):
        raise CloudregError(
            f"line {line + 1}: {cell[:40]!r} is not a plain number, such as 1234.567"
        )
    return value


def _check_decimal_marks(table: Table, cells: list[str]) -> None:
    """A comma is a decimal mark, unless it might be grouping thousands."""
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and any("." in cell for cell in cells):
        raise CloudregError(f"{with_comma[0]!r} has a comma where other numbers have a point")
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma)
    if with_comma and grouped and table.separator != ";":
        raise CloudregError(
            f"the comma in {with_comma[0]!r} may mark decimals or thousands; "
            "save the list with decimal points"
        )
