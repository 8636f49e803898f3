"""Numbers as people and spreadsheets write them: with a decimal comma, or in groups of digits."""

import re
from collections.abc import Sequence

from cloudreg_kernels.core.errors import CloudregError

_PLAIN = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MINUS_LAST = re.compile(r"[0-9][0-9.,]*[.,][0-9]+-")
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,'\u2019 \u00a0\u2009\u202f])"
    r"(?:[0-9]{3}(?P=mark))*[0-9]{3}(?P<decimals>(?!(?P=mark))[.,][0-9]*)?"
)


def is_number(cell: str) -> bool:
    """Whether a cell is surely a number. An id may look like 1.200.300, or like 1 001."""
    if _PLAIN.fullmatch(cell) or _PLAIN.fullmatch(cell := _minus_first(cell)):
        return True
    found = _GROUPED.fullmatch(cell)
    return found is not None and (found["decimals"] is not None or found["mark"] == ",")


def _minus_first(cell: str) -> str:
    return f"-{cell[:-1]}" if _MINUS_LAST.fullmatch(cell) else cell


def value_of(cell: str) -> float:
    """That of a cell that `is_number`, taken by itself."""
    return float(ungrouped([cell])[0].replace(",", "."))


def ungrouped(cells: Sequence[str]) -> Sequence[str]:
    """The cells without the marks between their groups of digits.

    By itself, 500,013 may have three decimals. Beside 5,400,000 it has none.
    """
    if all(map(_PLAIN.fullmatch, cells)):
        return cells
    cells = [*map(_minus_first, cells)]
    sure = {x: found for x in cells if not _PLAIN.fullmatch(x) and (found := _GROUPED.fullmatch(x))}
    if not sure:
        return cells
    marks = {found["mark"] for found in sure.values()}
    decimal = {found["decimals"][0] for found in sure.values() if found["decimals"]}
    if marks & decimal or marks >= {".", ","}:
        raise CloudregError(f"{next(iter(sure))!r} is not grouped as the other numbers are")

    def plain(cell: str) -> str:
        if (found := _GROUPED.fullmatch(cell)) and found["mark"] in marks:
            return cell.replace(found["mark"], "")
        if _PLAIN.fullmatch(cell) and marks & set(cell):
            raise CloudregError(
                f"the mark in {cell!r} groups the digits of {next(iter(sure))!r}; save all the "
                "numbers in one way"
            )
        return cell

    return [*map(plain, cells)]
