"""A table of text under a title, as reports and the terminal show it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[str]]  # the header first
    note: str = ""
    names: int = 1  # how many leading columns are text; the others are numbers
    marked: Collection[int] = ()  # rows that deserve a look
    key: str = ""  # the stem of its CSV file, and its id in a page
    panels: Sequence[str] = ()  # for each row after the header, the id of the page's part on it
    folded: bool = False
