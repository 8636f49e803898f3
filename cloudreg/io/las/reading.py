"""A LAS file's header and raw point records, with the checks that laspy leaves out."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from cloudreg.io.cloud import CHUNK
from cloudreg_kernels.errors import CloudregError

_SHORTEST_HEADER = 227
_RECORD_HEADER, _EXTENDED_RECORD_HEADER = 54, 60


def header_of(path: Path) -> Any:
    with _opened(path) as reader:
        return reader.header


def header_if_las(path: Path | None) -> Any:
    return header_of(path) if path and path.suffix.lower() in (".las", ".laz") else None


def records(path: Path) -> Iterator[np.ndarray]:
    with _opened(path) as reader:
        found = 0
        for chunk in reader.chunk_iterator(CHUNK):
            found += len(chunk)
            yield chunk.array
        if found != reader.header.point_count:
            raise _truncated(reader.header, found)


def coordinates(header: Any, array: np.ndarray) -> np.ndarray:
    return np.stack([array[axis] for axis in "XYZ"], axis=1) * header.scales + header.offsets


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    size = path.stat().st_size
    _check_layout(path, size)
    try:
        with laspy.open(path) as reader:
            header = reader.header
            room = (size - header.offset_to_point_data) // header.point_format.size
            if not header.are_points_compressed and room < header.point_count:
                raise _truncated(header, room)
            if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
                raise CloudregError("the header's scales or offsets are zero or not finite")
            yield reader
    except (CloudregError, GeneratorExit, KeyboardInterrupt):
        raise
    except BaseException as error:  # laspy raises many types, and a panic in lazrs is no Exception
        raise CloudregError(f"the file is truncated or damaged ({error})") from error


def _truncated(header: Any, found: int) -> CloudregError:
    return CloudregError(
        f"the file is truncated: the header declares {header.point_count} points, "
        f"but there are {found}"
    )


def _check_layout(path: Path, size: int) -> None:
    """laspy reads past the end without complaint, for as many records as a header claims."""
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
