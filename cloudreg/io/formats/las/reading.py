"""A LAS file's header and raw point records, with the checks that laspy leaves out."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import laspy
import lazrs
import numpy as np

from cloudreg.io.cloud import CHUNK, Detail
from cloudreg.io.formats.las.counts import check_no_more
from cloudreg.io.returns import NoReturns
from cloudreg_kernels.core.errors import CloudregError

_MOST_CHUNK_BYTES = 1 << 30
_SHORTEST_HEADER = 227
_RECORD_HEADER, _EXTENDED_RECORD_HEADER = 54, 60
# From point format 6 on, LAZ packs each attribute by itself, so those not wanted can be skipped.
_Layers = laspy.DecompressionSelection
_LAYERS = {
    Detail.POINTS: _Layers.base() | _Layers.Z | _Layers.FLAGS,
    Detail.INTENSITY: _Layers.base() | _Layers.Z | _Layers.FLAGS | _Layers.INTENSITY,
    Detail.ALL: _Layers.all(),
}


def header_of(path: Path) -> Any:
    with _opened(path) as reader:
        return reader.header


def records(path: Path, detail: Detail = Detail.ALL) -> Iterator[np.ndarray]:
    """In chunks. Beyond the flags and that detail, their fields may hold anything."""
    with _opened(path, detail) as reader:
        check_no_more(path, reader.header)
        found = 0
        for chunk in reader.chunk_iterator(
            min(CHUNK, 1 + (1 << 26) // reader.header.point_format.size)
        ):
            found += len(chunk)
            yield chunk.array
        if found != reader.header.point_count:
            raise _truncated(reader.header, found)


def coordinates(header: Any, array: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The points, each axis times its `stretch`."""
    points = np.empty((len(array), 3))
    steps, offsets = header.scales * stretch, header.offsets * stretch
    for column, axis, step, offset in zip(points.T, "XYZ", steps, offsets):
        np.add(array[axis] * step, offset, out=column)  # NumPy is slow along rows of three
    return points


class Deleted:
    """Finds the records that are no points: those flagged as withheld, and a heap at 0 0 0."""

    def __init__(self, path: Path, header: Any) -> None:
        self._zero = np.rint(-header.offsets / header.scales)
        self._flag = (
            ("classification_flags", 4)
            if header.point_format.id >= 6
            else ("raw_classification", 128)
        )
        self._has_flag = header.version.minor > 0  # LAS 1.0 uses that bit for the class
        self.heap = NoReturns(lambda: (np.zeros((len(self._zeros(x)), 3)) for x in records(path)))

    def rows(self, array: np.ndarray) -> np.ndarray:
        withheld = np.flatnonzero(array[self._flag[0]] & self._flag[1] * self._has_flag)
        return np.union1d(withheld, self.heap.of_heap(self._zeros(array)))

    def flag_heap(self, array: np.ndarray) -> None:
        """Flag the heap as withheld, since moved coordinates cannot mark it."""
        array[self._flag[0]][self.heap.of_heap(self._zeros(array))] |= self._flag[1]

    def _zeros(self, array: np.ndarray) -> np.ndarray:
        if np.abs(self._zero).max() >= 2**31:
            return np.zeros(0, int)
        x, y, z = map(int, self._zero)
        rows = np.flatnonzero(array["X"] == x)
        return rows[(array["Y"][rows] == y) & (array["Z"][rows] == z)]


@contextmanager
def _opened(path: Path, detail: Detail = Detail.ALL) -> Iterator[Any]:
    size = path.stat().st_size
    _check_layout(path, size)
    try:
        with laspy.open(path, decompression_selection=_LAYERS[detail]) as reader:
            header = reader.header
            room = (size - header.offset_to_point_data) // header.point_format.size
            if not header.are_points_compressed and room < header.point_count:
                raise _truncated(header, room)
            if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
                raise CloudregError("the header's scales or offsets are zero or not finite")
            if header.are_points_compressed and header.point_count:
                _check_chunks(path, header, size)
            yield reader
    except (CloudregError, GeneratorExit, KeyboardInterrupt, MemoryError, SystemExit):
        raise
    except OSError as error:
        raise CloudregError(f"it cannot be read: {error.strerror or error}") from error
    except BaseException as error:  # laspy raises many types, and a panic in lazrs is no Exception
        raise CloudregError(f"the file is truncated or damaged ({error})") from error


def _truncated(header: Any, found: int) -> CloudregError:
    return CloudregError(
        f"the file is truncated: the header declares {header.point_count} points, "
        f"but there are {found}"
    )


def _check_layout(path: Path, size: int) -> None:
    """Refuse records that run past the end of the file, which laspy would read without
    complaint.
    """
    with path.open("rb") as stream:
        head = stream.read(375)
        if not head.startswith(b"LASF"):
            raise CloudregError("it is not a LAS or LAZ file: it does not begin with 'LASF'")
        if size < _SHORTEST_HEADER:
            raise CloudregError("the file is truncated within its header")
        points_start, record_count = struct.unpack_from("<II", head, 96)
        if points_start > size or record_count * _RECORD_HEADER > points_start:
            raise CloudregError("the file is truncated or damaged: it ends before its points begin")
        if head[25] < 4 or len(head) < 375:
            return
        place, extended_count = struct.unpack_from("<QI", head, 235)
        for _ in range(extended_count):
            stream.seek(min(place + 20, size))
            place += _EXTENDED_RECORD_HEADER + int.from_bytes(stream.read(8), "little")
            if place > size:
                raise CloudregError("the file is truncated: it ends before its last record does")


def _check_chunks(path: Path, header: Any, size: int) -> None:
    """Refuse impossible LAZ chunks.

    The codec reserves whatever memory they ask for, and may abort.
    """
    (record,) = header.vlrs.get("LasZipVlr")
    layout = lazrs.LazVlr(record.record_data)
    with path.open("rb") as stream:
        stream.seek(header.offset_to_point_data)
        (table,) = struct.unpack("<q", stream.read(8))
        if table == -1:  # a writer that could not seek puts the table's place last
            stream.seek(size - 8)
            (table,) = struct.unpack("<q", stream.read(8))
        stream.seek(min(max(table + 4, 0), size))
        if (
            not header.offset_to_point_data < table <= size - 8
            or int.from_bytes(stream.read(4), "little") > size // 8
        ):
            raise CloudregError("the file is truncated or damaged: its table of chunks is missing")
        stream.seek(header.offset_to_point_data)
        counts, lengths = np.array(lazrs.read_chunk_table(stream, layout), float).reshape(-1, 2).T
    if (
        layout.item_size() != header.point_format.size
        or lengths.sum() > size
        or counts.sum() < header.point_count
    ):
        raise CloudregError(
            f"the file is damaged: its chunks cannot hold {header.point_count} points"
        )
    if counts.max() * layout.item_size() > _MOST_CHUNK_BYTES:
        raise CloudregError(
            f"a LAZ chunk may unpack to {_MOST_CHUNK_BYTES >> 30} GiB; this is damaged"
        )
