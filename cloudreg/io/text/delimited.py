"""Delimited text as people save it: its encoding, its separator and its numbers."""

import csv
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from bs4 import UnicodeDammit

from cloudreg.io.names import printable
from cloudreg.io.text.numbers import is_number
from cloudreg_kernels.core.errors import CloudregError

COMMENT = ("#", "//", "```")
_MOST_BYTES = 256 << 20
LONGEST_LINE = 1 << 16
Line = TypeVar("Line", str, bytes)
_NO_TEXT = re.compile("[\0-\6]")
_SAMPLE_LINES = 200
# The order breaks ties; a blank stands for any run of them.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# A quoted cell with a few line breaks in it, as a spreadsheet saves one, and the rest of its row.
_QUOTED_BREAKS = re.compile(
    r'(?<![^\n,;\t])"(?![,;\t\r\n])(?:[^"\n]{0,500}\n){1,4}'
    r'[^"\n]{0,500}(?<![\n,;\t])"(?![^\r\n,;\t])[^\r\n]*'
)
_ACTIVE = re.compile(r"'*([=+@#-]|//)")


@dataclass(frozen=True)
class DelimitedText:
    """The lines of a text file, and the separator that divides them into cells."""

    lines: list[str]  # without their endings
    separator: str
    legacy: bool  # not Unicode, and so read as Windows-1252
    header: list[str] | None = None  # where the format itself names the columns

    def cells(self, line: str) -> list[str]:
        """The cells of a line, unquoted and trimmed."""
        if '"' in line:
            text = re.sub(r"\s", " ", line.strip()) if self.separator == " " else line
            cells = next(
                csv.reader(
                    [text.replace("\r", " ")], delimiter=self.separator, skipinitialspace=True
                ),
                [],
            )
        else:
            cells = line.split(None if self.separator == " " else self.separator)
        return [cell.strip() for cell in cells]

    def line(self, cells: list[str]) -> str:
        """The line that holds these cells, quoted where they need it."""
        return self.separator.join(
            '"' + cell.replace('"', '""') + '"' if self.separator in cell or '"' in cell else cell
            for cell in cells
        )


def read_table(path: Path) -> DelimitedText:
    if path.stat().st_size > _MOST_BYTES:
        raise CloudregError(f"a point list may hold {_MOST_BYTES >> 20} MiB; use PLY or LAZ")
    data = path.read_bytes()
    text, legacy = data.decode(encoding := encoding_of(data)), not encoding.startswith("utf")
    return table_of_lines(re.split(r"\r*\n|\r", _QUOTED_BREAKS.sub(_on_one_line, text)), legacy)


def _on_one_line(row: re.Match[str]) -> str:
    """Blank lines follow, so that later lines keep their numbers."""
    return re.sub(r"\r?\n", " ", row[0]) + "\n" * row[0].count("\n")


def bounded_lines(stream: IO[Line]) -> Iterator[Line]:
    while line := stream.readline(LONGEST_LINE + 1):
        if len(line) > LONGEST_LINE:
            raise CloudregError(f"a line is longer than the limit of {LONGEST_LINE:,} characters")
        yield line


def cleaned(line: str) -> str:
    return line.replace("\ufeff", "").replace("\u2212", "-").rstrip("\r\n\x1a\0")


def table_of_lines(lines: list[str], legacy: bool = False) -> DelimitedText:
    """The lines with their separator, which is the one that gives most lines three numbers."""
    lines = [*map(cleaned, lines)]
    if any(_NO_TEXT.search(line) or len(line) > LONGEST_LINE for line in lines):
        raise CloudregError("it is not a text file of points, one to a line")
    sample = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT)]
    sample = sample[:: max(1, len(sample) // _SAMPLE_LINES)]

    def rows_of_numbers(table: DelimitedText) -> tuple[int, int]:
        rows = [table.cells(line) for line in sample]
        counts = [(sum(map(is_number, cells)), len(cells)) for cells in rows]
        return sum(n >= 3 for n, _ in counts), sum(n >= 1 and width >= 4 for n, width in counts)

    return max(
        (DelimitedText(lines, separator, legacy) for separator in _SEPARATORS), key=rows_of_numbers
    )


def formula_safe(text: str) -> str:
    """Text for a CSV cell. An apostrophe keeps a spreadsheet from taking it for a formula."""
    text = printable(text)
    return "'" + text if _ACTIVE.match(text) and not is_number(text) else text


def from_formula_safe(text: str) -> str:
    return text[1:] if text.startswith("'") and _ACTIVE.match(text) else text


def encoding_of(data: bytes) -> str:
    """The encoding of a file that begins so: a form of Unicode, or else Windows-1252.

    Digits read the same in every code page; in the wrong one, names are misspelt but stay distinct.
    """
    tried = [json.detect_encoding(data), "windows-1252", "latin-1"]
    return UnicodeDammit(data, user_encodings=tried).original_encoding or tried[0]


def decimals_text(values: np.ndarray, like: str = "") -> list[str]:
    """The shortest text that gives back each value, with the decimal mark of `like`."""
    texts = [*map(repr, values.ravel().tolist())]
    return [text.replace(".", ",") for text in texts] if "," in like else texts
