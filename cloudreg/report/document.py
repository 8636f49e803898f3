"""A report of tables and pictures, which can be printed or made a page."""

from collections.abc import Collection
from dataclasses import dataclass

from cloudreg.report.html import render


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[str]]  # the header first
    note: str = ""
    names: int = 1  # the leading columns that are text
    marked: Collection[int] = ()  # rows that deserve a look


@dataclass(frozen=True)
class Picture:
    title: str
    png: bytes
    note: str = ""


@dataclass(frozen=True)
class Document:
    headline: str
    mood: str  # "", "unchecked" or "failed"
    summary: list[str]
    parts: list[Table | Picture]

    def page(self) -> str:
        return render("sections.html", headline=self.headline, document=self)
