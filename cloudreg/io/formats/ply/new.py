"""New binary PLY files."""

from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Extent, Pieces, whole_numbers
from cloudreg.io.formats.records.vertices import new_fields, new_rows
from cloudreg.io.systems import System

_TYPES = {"<f4": "float", "<f8": "double", "<i4": "int", "u1": "uchar"}
_TYPES |= {"i1": "char", "<i2": "short", "<u2": "ushort", "<u4": "uint"}
_COLORS, _NORMALS = ("red", "green", "blue"), ("nx", "ny", "nz")


def write_points(out: Path, points: np.ndarray) -> None:
    """Write a PLY file of float32 coordinates alone, which suits points near the origin."""
    fields = [(axis, "<f4") for axis in "xyz"]
    out.write_bytes(_header(len(points), fields) + points.astype("<f4").tobytes())


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    fields = new_fields(extent, "<f8", _NORMALS) + [
        (name, "u1") for name in _COLORS if extent.colors
    ]
    with out.open("wb") as sink:
        sink.write(_header(extent.count, fields))
        for rows, cloud in new_rows(pieces, fields, _NORMALS):
            if cloud.colors is not None:
                rows["red"], rows["green"], rows["blue"] = whole_numbers(cloud.colors, 255).T
            sink.write(rows.tobytes())
    return []


def _header(count: int, fields: list[tuple[str, str]]) -> bytes:
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
    lines += [f"property {_TYPES[kind]} {name}" for name, kind in fields]
    return "\n".join([*lines, "end_header\n"]).encode()
