"""The numbers in rows of text. Point lists, XYZ, PTX, OBJ and ASCII PLY and PCD all come here."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cloudreg.io.text.numbers import is_number, ungrouped
from cloudreg.io.text.workbook import UNSAVED
from cloudreg_kernels.core.errors import CloudregError

_NOT_MEASURED = ("", "nan")
_NO_RETURN = ("inf", "infinity")


def numbers_in_cells(
    rows: Iterable[Sequence[str]], width: int, row_name: Callable[[int], str], cloud: bool = False
) -> np.ndarray:
    """An array (rows, width) of the cells, with NaN for what was not measured.

    Args:
        row_name: Gives a message its words for the row of that index, such as "line 7".
        cloud: Whether infinity marks a beam with no return. In a point list it is an error.
    """
    missing = _NOT_MEASURED + _NO_RETURN if cloud else _NOT_MEASURED

    def number(cell: str, row: int) -> float:
        if cell.lower().lstrip("+-") in missing and cell not in ("+", "-"):
            return np.nan
        if cell == UNSAVED:
            raise CloudregError(
                f"{row_name(row)}: a formula has no saved value; save the workbook anew"
            )
        if not is_number(cell) or not np.isfinite(value := float(cell.replace(",", "."))):
            raise CloudregError(
                f"{row_name(row)}: {cell[:40]!r} is not a plain number, such as 1234.567"
            )
        return value

    cells = ungrouped([cell for row in rows for cell in row])
    values = (number(cell, place // width) for place, cell in enumerate(cells))
    return np.fromiter(values, float).reshape(-1, width)


def numbers_in_lines(
    lines: Sequence[str] | Sequence[bytes],
    places: Sequence[int],
    separator: str,
    cells: Iterable[Sequence[str]],
    row_name: Callable[[int], str],
) -> np.ndarray:
    """`numbers_in_cells` for a cloud, read by NumPy where the lines are plain enough.

    Args:
        places: The columns that are wanted.
        separator: A blank stands for any run of them.
        cells: The wanted cells of each line. They are asked for only if NumPy fails, as it does
            on decimal commas, empty cells and damage.
    """
    try:
        if lines:
            delimiter = None if separator == " " else separator
            values = np.loadtxt(lines, delimiter=delimiter, usecols=places, ndmin=2, comments=None)
            if len(values) == len(lines):
                return np.where(np.isfinite(values), values, np.nan)
    except ValueError:
        pass
    return numbers_in_cells(cells, len(places), row_name, cloud=True)
