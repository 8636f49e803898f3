"""PCD, as text, binary or compressed.

Its body is a table like PLY's, and streams in the same way.
"""

import itertools
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import lzf
import numpy as np

from cloudreg.io.cloud import (
    Cloud,
    Detail,
    Extent,
    Pieces,
    Source,
    bounds,
    floats_suffice,
    whole_numbers,
)
from cloudreg.io.directions import not_turned
from cloudreg.io.formats.pcd.header import Header, read_header, viewpoint_words
from cloudreg.io.formats.records import vertices
from cloudreg.io.formats.records.rows import BinaryRows, Rows, read_rows
from cloudreg.io.motion import Motion
from cloudreg.io.returns import NoReturns
from cloudreg.io.systems import System, SystemChoice
from cloudreg_kernels.core.errors import CloudregError

_PACKED = (("rgb",), ("rgba",))
_NORMALS = ("normal_x", "normal_y", "normal_z")
_SHIFTS = np.array([16, 8, 0], np.uint32)
_MOST_LZF_GAIN = 90  # three bytes can stand for 264
_DOUBLES = (
    "coordinates are doubles, to keep their digits. PCL's usual point types do not load them, and "
    "in Open3D only the tensor reader does. For floats without loss, shift the cloud to within "
    "128 units of the origin as it is converted"
)


def describe(source: Source) -> dict[str, str]:
    header = _header(source)
    shape = " x ".join(
        header.entries[key][1][0] for key in ("WIDTH", "HEIGHT") if key in header.entries
    )
    return {
        "format": f"PCD, {header.encoding}",
        "grid": shape,
        "attributes": ", ".join(header.entries["FIELDS"][1]),
    }


def viewpoints(path: Path) -> list[np.ndarray]:
    return [_header(Source(path)).viewpoint[:3, 3]]


def others(source: Source) -> list[str]:
    return [
        name
        for name in vertices.others_of(_header(source).points)
        if name.lower() not in ("rgb", "rgba", "_[]")
    ]


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    with source.path.open("rb") as stream:
        header = read_header(stream)
        packed = [
            place
            for place in header.points.find(*_PACKED)
            if header.points.properties[place].kind[1] == "4"
        ]
        no_returns, further = _no_returns(source), others(source) if source.with_attributes else []
        for rows in _rows(stream, header):
            cloud = vertices.cloud_of(rows, detail, no_returns, further)
            yield (
                replace(cloud, colors=_unpacked(rows, packed[0]))
                if packed and detail == Detail.ALL
                else cloud
            )


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    box = bounds(motion.points(chunk.points) for chunk in chunks(source, Detail.POINTS))
    with source.path.open("rb") as stream, out.open("wb") as sink:
        header = read_header(stream)
        widened = vertices.too_coarse(header.points, floats_suffice(box))
        sink.write(header.moved(motion, widened))
        no_returns = _no_returns(source)
        for rows in _rows(stream, header):
            data = vertices.moved(rows, motion, widened, no_returns)
            sink.write(
                _compressed(data, header, widened)
                if header.encoding == "binary_compressed"
                else data
            )
    doubles = widened or any(
        header.points.properties[i].kind == "f8" for i in header.points.find(vertices.XYZ)
    )
    notes = no_returns.notes + not_turned(vertices.unturned(header.points), motion)
    return notes + [_DOUBLES] * bool(doubles)


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    floats = floats_suffice(extent.box)
    fields = vertices.new_fields(extent, "<f4" if floats else "<f8", _NORMALS) + (
        [("rgb", "<u4")] if extent.colors else []
    )
    entries = {
        "VERSION": ["0.7"],
        "FIELDS": [name for name, _ in fields],
        "SIZE": [kind[-1] for _, kind in fields],
        "TYPE": ["F" if name == "rgb" else kind[-2].upper() for name, kind in fields],
        "COUNT": ["1"] * len(fields),
        "WIDTH": [str(extent.count)],
        "HEIGHT": ["1"],
        "VIEWPOINT": viewpoint_words(np.eye(4) if extent.scanner is None else extent.scanner),
        "POINTS": [str(extent.count)],
        "DATA": ["binary"],
    }
    with out.open("wb") as sink:
        sink.write(
            "".join(f"{key} {' '.join(values)}\n" for key, values in entries.items()).encode()
        )
        for rows, cloud in vertices.new_rows(pieces, fields, _NORMALS):
            if cloud.colors is not None:
                rows["rgb"] = (whole_numbers(cloud.colors, 255).astype(np.uint32) << _SHIFTS).sum(1)
            sink.write(rows.tobytes())
    return [_DOUBLES] if not floats else []


def _no_returns(source: Source) -> NoReturns:
    def every() -> Iterator[np.ndarray]:
        with source.path.open("rb") as stream:
            yield from map(vertices.stored_points, _rows(stream, read_header(stream)))

    return NoReturns(every)


def _header(source: Source) -> Header:
    with source.path.open("rb") as stream:
        return read_header(stream)


def _rows(stream: BinaryIO, header: Header) -> Iterator[Rows]:
    """Read the body's rows.

    A compressed body is one block, stored field by field, and is read whole.
    """
    if header.encoding != "binary_compressed":
        yield from read_rows(stream, [header.points], ("<" if header.encoding == "binary" else ""))
        return
    count, record = (
        header.points.count,
        np.dtype([(str(i), "<" + p.kind) for i, p in enumerate(header.points.properties)]),
    )
    packed, size = struct.unpack("<II", stream.read(8).ljust(8, b"\0"))
    data = stream.read()[:packed]
    if len(data) < packed or size != count * record.itemsize or size > _MOST_LZF_GAIN * packed:
        raise CloudregError(
            f"the file is truncated or damaged: its compressed block cannot hold {count} points"
        )
    try:
        data = lzf.decompress(data, size) if size else b""
    except (ValueError, RuntimeError):
        data = b""
    if len(data or b"") != size:
        raise CloudregError("the file is damaged: its compressed block does not unpack")
    table = np.empty((count, record.itemsize), np.uint8)
    for start, end in _spans(header, []):
        table[:, start:end] = np.frombuffer(
            data, np.uint8, count * (end - start), count * start
        ).reshape(count, end - start)
    yield BinaryRows(header.points, table.view(record)[:, 0], "<")


def _compressed(data: bytes, header: Header, widened: list[int]) -> bytes:
    if len(data) >= 1 << 31:
        raise CloudregError("the moved points are too many for a compressed PCD; write PLY or LAZ")
    spans = _spans(header, widened)
    table = np.frombuffer(data, np.uint8).reshape(-1, spans[-1][1])
    plain = b"".join(table[:, start:end].tobytes() for start, end in spans)
    packed = lzf.compress(plain, len(plain) + len(plain) // 16 + 64) if plain else b""
    return struct.pack("<II", len(packed), len(plain)) + packed


def _spans(header: Header, widened: list[int]) -> list[tuple[int, int]]:
    """Each field's bytes within a record."""
    properties = header.points.properties
    sizes = [8 if i in widened else int(p.kind[1]) for i, p in enumerate(properties)]
    ends = np.bincount([p.line for p in properties], sizes).cumsum().astype(int)
    return list(itertools.pairwise([0, *ends]))


def _unpacked(rows: Rows, place: int) -> np.ndarray:
    """The colours that are packed into the bits of one field, which text gives as an integer or a
    float.
    """
    if isinstance(rows, BinaryRows):
        bits = rows.records[str(place)].copy().view(np.uint32)
    else:
        values = np.nan_to_num(rows.values([place])[:, 0])
        whole = (values == np.rint(values)) & (np.abs(values) < 2**32)
        with np.errstate(all="ignore"):
            bits = np.where(
                whole,
                values.astype(np.int64).astype(np.uint32),
                values.astype(np.float32).view(np.uint32),
            )
    return (bits[:, None] >> _SHIFTS & 255) / 255
