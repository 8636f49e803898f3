"""A body, as runs of rows that can be read, changed and written back."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import BinaryIO

import numpy as np

from cloudreg.io.faces import NO_FACE
from cloudreg.io.formats.records.elements import Element
from cloudreg.io.text.delimited import bounded_lines
from cloudreg.io.text.rows import numbers_in_cells, numbers_in_lines
from cloudreg_kernels.core.errors import CloudregError

_RUN_BYTES = 1 << 24
_RUN_LINES = 100_000


@dataclass(frozen=True)
class BinaryRows:
    """Rows whose lists have the same lengths, so that they are records of one type."""

    element: Element
    records: np.ndarray  # property i is the field named str(i)
    order: str

    def values(self, places: list[int]) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.stack([self.records[str(i)].astype(float) for i in places], axis=1)

    def lists(self, place: int) -> list[list[int]]:
        return self.records[str(place)].astype(int).tolist()

    def encoded(self, columns: dict[int, np.ndarray]) -> bytes:
        """The rows as bytes, with `columns` in place of those properties, each in its own type."""
        old = self.records.dtype
        names = old.names or ()
        new = {str(i): values for i, values in columns.items()}
        kinds = [(n, self.order + new[n].dtype.str[1:] if n in new else old[n]) for n in names]
        records = np.empty(len(self.records), kinds)
        for name in names:
            records[name] = new.get(name, self.records[name])
        return records.tobytes()


@dataclass(frozen=True)
class TextRows:
    """Lines of an ASCII file. Numbers keep all their digits, whatever type is declared."""

    element: Element
    lines: list[bytes]
    first: int  # how many of the element's rows came before

    def values(self, places: list[int]) -> np.ndarray:
        def cells() -> Iterator[list[str]]:
            for row, words in enumerate(map(bytes.split, self.lines)):
                starts = self.starts(row, words)
                yield [words[starts[place]].decode("latin-1") for place in places]

        if self.element.has_lists:  # a property's column then differs from row to row
            return numbers_in_cells(cells(), len(places), self._name, cloud=True)
        return numbers_in_lines(self.lines, places, " ", cells(), self._name)

    def lists(self, place: int) -> Iterator[list[int]]:
        for row, words in enumerate(map(bytes.split, self.lines)):
            start = self.starts(row, words)[place]
            own = words[start + 1 : start + 1 + int(words[start])]
            if not all(word.isdigit() and len(word) < 12 for word in own):
                raise CloudregError(f"{self._name(row)}: {NO_FACE}")
            yield [*map(int, own)]

    def encoded(self, columns: dict[int, np.ndarray]) -> bytes:
        if not columns:
            return b"".join(self.lines)
        texts = {place: values.astype("S32").tolist() for place, values in columns.items()}
        lines = []
        for row, line in enumerate(self.lines):
            words = line.split()
            starts = self.starts(row, words)
            for place, text in texts.items():
                words[starts[place]] = text[row]
            lines.append(b" ".join(words) + (b"\r\n" if line.endswith(b"\r\n") else b"\n"))
        return b"".join(lines)

    def starts(self, row: int, words: list[bytes]) -> list[int]:
        """Where each property begins among a row's words. A wrong number of words raises."""
        starts, place = [], 0
        for prop in self.element.properties:
            starts.append(place)
            if prop.length_kind and place < len(words) and words[place].isdigit():
                place += int(words[place][:18])
            place += 1
        if place != len(words):
            raise CloudregError(
                f"{self._name(row)} has {len(words)} values where the header asks for {place}; "
                "the file is truncated or damaged"
            )
        return starts

    def _name(self, row: int) -> str:
        return f"{self.element.name} {self.first + row + 1:,} of {self.element.count:,}"


Rows = BinaryRows | TextRows


def read_rows(stream: BinaryIO, elements: list[Element], order: str) -> Iterator[Rows]:
    """Every row of every element, as text unless there is a byte order.

    A body shorter or longer than the header says is an error.
    """
    for element in elements:
        if element.properties:
            yield from (
                _binary_rows(stream, element, order) if order else _text_rows(stream, element)
            )
    while rest := stream.read(_RUN_BYTES):
        if rest.strip(b" \t\r\n\0\x1a"):
            raise CloudregError("the file holds more data than its header declares")


def _truncated(element: Element, found: int) -> CloudregError:
    return CloudregError(
        f"the file is truncated: the header declares {element.count} {element.name} rows, "
        f"but there are {found}"
    )


def _text_rows(stream: BinaryIO, element: Element) -> Iterator[TextRows]:
    filled = (line for line in bounded_lines(stream) if not line.isspace())
    width = -1 if element.has_lists else len(element.properties)
    run = max(_RUN_LINES * 8 // max(len(element.properties), 8), 1)
    for first in range(0, element.count, run):
        wanted = min(run, element.count - first)
        rows = TextRows(element, list(islice(filled, wanted)), first)
        if len(rows.lines) < wanted:
            raise _truncated(element, first + len(rows.lines))
        for row, words in enumerate(map(bytes.split, rows.lines)):
            if len(words) != width:
                rows.starts(row, words)
        yield rows


def _binary_rows(stream: BinaryIO, element: Element, order: str) -> Iterator[BinaryRows]:
    end = os.fstat(stream.fileno()).st_size
    done, guess = 0, 64 if element.has_lists else element.count
    while done < element.count:
        start = stream.tell()
        record = _record_type(stream, element, order, end)
        available = 0 if record is None else (end - start) // record.itemsize
        if record is None or available < (1 if element.has_lists else element.count - done):
            raise _truncated(element, done + available)
        count = min(element.count - done, available, guess, _RUN_BYTES // record.itemsize + 1)
        stream.seek(start)
        records = np.frombuffer(stream.read(count * record.itemsize), record)
        for lengths in (records[name] for name in record.names or () if name.startswith("n")):
            count = min(count, int(np.argmax(lengths != lengths[0])) or count)
        stream.seek(start + count * record.itemsize)
        done, guess = done + count, 4 * count
        yield BinaryRows(element, records[:count], order)


def _record_type(stream: BinaryIO, element: Element, order: str, end: int) -> np.dtype | None:
    """The type of the next row, or None where the file ends within it."""
    fields: list[tuple] = []
    start = place = stream.tell()
    for index, prop in enumerate(element.properties):
        kind, shape = np.dtype(order + prop.kind), (1,)
        if prop.length_kind:
            counter = np.dtype(order + prop.length_kind)
            stream.seek(place)
            place += counter.itemsize
            if place > end:
                return None
            shape = (int(np.frombuffer(stream.read(counter.itemsize), counter)[0]),)
            if not 0 <= shape[0] <= _RUN_BYTES or place - start > 4 * _RUN_BYTES:
                raise CloudregError(f"a list in a {element.name} row has the length {shape[0]}")
            fields.append((f"n{index}", counter))
        fields.append((str(index), kind, shape) if prop.length_kind else (str(index), kind))
        place += kind.itemsize * shape[0]
        if place > end:
            return None
    return np.dtype(fields)
