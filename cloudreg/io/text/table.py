"""A table of text under a title, as reports and the terminal show it."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[str]]  # the header first
    note: str = ""
    names: int = 1  # how many leading columns are text; the others are numbers
    marked: Collection[int] = ()  # rows that deserve a look
