"""A report of tables and pictures, which can be printed or made a page."""

from dataclasses import dataclass

from cloudreg.io.text.table import Table
from cloudreg.report.html import render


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
