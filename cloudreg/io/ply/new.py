"""New binary PLY files."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Cloud, Extent, whole_numbers

_TYPES = {"<f4": "float", "<f8": "double", "<i4": "int", "u1": "uchar"}
_COLORS = ("red", "green", "blue")


def write_points(out: Path, points: np.ndarray) -> None:
    """Float coordinates alone, for points near the origin."""
    fields = [(axis, "<f4") for axis in "xyz"]
    out.write_bytes(_header(len(points), fields) + points.astype("<f4").tobytes())


def write_stations(out: Path, pieces: Iterable[tuple[int, Cloud]], extent: Extent) -> None:
    """Each piece's number becomes the property `station`."""
    fields = [(axis, "<f8") for axis in "xyz"] + [("station", "<i4")]
    fields += [(name, "u1") for name in _COLORS if extent.colored]
    with out.open("wb") as sink:
        sink.write(_header(extent.count, fields))
        for number, cloud in pieces:
            rows = np.zeros(len(cloud.points), fields)
            rows["x"], rows["y"], rows["z"], rows["station"] = *cloud.points.T, number
            if cloud.colors is not None:
                rows["red"], rows["green"], rows["blue"] = whole_numbers(cloud.colors, 255).T
            sink.write(rows.tobytes())


def _header(count: int, fields: list[tuple[str, str]]) -> bytes:
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
    lines += [f"property {_TYPES[kind]} {name}" for name, kind in fields]
    return "\n".join([*lines, "end_header\n"]).encode()
