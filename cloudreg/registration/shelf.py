"""The stations' large arrays: in memory up to a bound, and beyond it in a temporary file."""

import tempfile
import threading
import weakref
from collections import OrderedDict
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from cloudreg.io.saved.archive import Flat
from cloudreg.registration.bulk import Elsewhere, unpacked
from cloudreg_kernels.core.errors import CloudregError

MOST_BYTES = 1 << 30  # without the search trees and descriptors, which add up to half


class Shelf:
    """What was used longest ago goes to disk first. The file has no name, so none is left behind.

    Args:
        folder: Where that file is to lie. By default, with the system's temporary files.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._in_memory: OrderedDict[_Place, Any] = OrderedDict()
        self._bytes = 0
        self._file: IO[bytes] | None = None

    def put(self, value: Any) -> Elsewhere:
        place = _Place(Flat.of(value).size)
        with self._lock:
            self._hold(place, value)
        return _Shelved(self, place)

    def take(self, place: "_Place") -> Any:
        with self._lock:
            if place in self._in_memory:
                self._in_memory.move_to_end(place)
                return self._in_memory[place]
            assert self._file and place.start is not None
            self._file.seek(place.start)
            value = unpacked(self._file.read(place.length), place.types).value
            self._hold(place, value)
            return value

    def _hold(self, place: "_Place", value: Any) -> None:
        self._in_memory[place] = value
        self._bytes += place.size
        while self._bytes > MOST_BYTES and len(self._in_memory) > 1:
            oldest, its_value = self._in_memory.popitem(last=False)
            self._bytes -= oldest.size
            if oldest.start is None:
                self._write(oldest, its_value)

    def _write(self, place: "_Place", value: Any) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            whole = (flat := Flat.of(value)).as_bytes()
            place.start, place.length, place.types = self._file.seek(0, 2), len(whole), flat.types
            if self._file.write(whole) < len(whole):
                raise OSError("the disk is full")
        except OSError as error:
            raise CloudregError(
                f"{self._folder or tempfile.gettempdir()}: the stations that do not fit in memory "
                f"cannot be kept there: {error.strerror or error}"
            ) from error


@dataclass(eq=False)
class _Place:
    size: int
    start: int | None = None  # in the file, once it is written
    length: int = 0  # of its `.npz` there
    types: dict[str, type] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Shelved(Elsewhere):
    shelf: Shelf
    place: _Place

    def fetch(self) -> Any:
        return self.shelf.take(self.place)
