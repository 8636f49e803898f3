"""The sheet of an `.xlsx` workbook that holds the points."""

import re
import warnings
import zipfile
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from cloudreg.io.names import printable
from cloudreg.io.text.delimited import DelimitedText
from cloudreg.io.text.numbers import is_number
from cloudreg_kernels.core.errors import CloudregError

MOST_UNPACKED = 100 << 20
_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 256
UNSAVED = "#UNSAVED!"


def read_workbook(path: Path) -> DelimitedText:
    """The sheet with the points as delimited text, a line for each row, so that messages can name
    rows.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MOST_UNPACKED:
            raise CloudregError(
                f"a workbook may unpack to {MOST_UNPACKED >> 20} MiB; save it as CSV"
            )
        with warnings.catch_warnings(action="ignore"):
            sheets = {name: t for name, t in _sheets(path).items() if _holds_points(t)}
    except (CloudregError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML raise
        raise CloudregError(f"it is truncated, or not a workbook ({error})") from error
    if len(sheets) > 1:
        raise CloudregError(f"the sheets {', '.join(sheets)} all hold points; keep one of them")
    return next(iter(sheets.values()), DelimitedText([], "\t", False))


def write_workbook(out: Path, rows: list[list[str | float | None]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = book.active.cell(
                number, column, printable(value) or None if isinstance(value, str) else value
            )
            if value and isinstance(value, str):
                cell.data_type, cell.number_format = "s", "@"  # never a formula or a number
    with out.open("wb") as stream:
        book.save(stream)


def _sheets(path: Path) -> dict[str, DelimitedText]:
    import openpyxl

    tables = {}
    with path.open("rb") as one, path.open("rb") as other:
        values, formulas = (
            openpyxl.load_workbook(stream, read_only=True, data_only=saved, keep_links=False)
            for stream, saved in ((one, True), (other, False))
        )
        with closing(values), closing(formulas):
            for pair in zip(values.worksheets, formulas.worksheets):
                for sheet in pair:
                    sheet.reset_dimensions()  # the stated ones may be wrong, or huge
                rows = islice(zip(*(sheet.iter_rows() for sheet in pair)), _MOST_ROWS)
                table = DelimitedText([], "\t", False)
                cells = [[*map(_text, a[:_MOST_COLUMNS], b)] for a, b in rows]
                first = min(
                    (next(i for i, c in enumerate(r) if c) for r in cells if any(r)), default=0
                )
                width = max(map(len, cells), default=0)
                table.lines.extend(
                    table.line(r[first:] + [""] * (width - len(r))) if any(r) else "" for r in cells
                )
                if pair[0].sheet_state == "visible":
                    tables[pair[0].title] = table
    return tables


def _text(cell: Any, written: Any) -> str:
    if cell.value is None:
        return UNSAVED if written.data_type == "f" and cell.data_type != "str" else ""
    if type(cell.value) is int and re.fullmatch("0+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # as the sheet shows it
    return " ".join(str(cell.value).split())


def _holds_points(table: DelimitedText) -> bool:
    return any(
        sum(is_number(c) or c == UNSAVED for c in table.cells(line)) >= 2 for line in table.lines
    )
