"""PLY, in ASCII and both byte orders. Whatever is not a coordinate or a normal passes through."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cloudreg.io.cloud import Cloud, bounds, move, turn
from cloudreg.io.ply.header import Header, read_header
from cloudreg.io.ply.rows import Rows, read_rows

_NORMALS = (("nx", "ny", "nz"), ("normal_x", "normal_y", "normal_z"))
_COLORS = (
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
)

# Floats stay floats below this size, where they round by under 4 µm, provided that the cloud is
# no more than a few times its own extent from the origin.
_FLOAT_REACH, _FLOAT_EXTENTS = 128.0, 4.0


def describe(path: Path) -> dict[str, str]:
    with path.open("rb") as stream:
        header = read_header(stream)
    return {
        "format": f"PLY, {header.encoding}",
        "elements": ", ".join(f"{element.name} ({element.count:,})" for element in header.elements),
        "attributes": ", ".join(prop.name for prop in header.vertex.properties),
    }


def chunks(path: Path, bare: bool = False) -> Iterator[Cloud]:
    with path.open("rb") as stream:
        header = read_header(stream)
        normals, colors = header.vertex.find(*_NORMALS), header.vertex.find(*_COLORS)
        for rows in read_rows(stream, header):
            if rows.element is header.vertex:
                yield Cloud(
                    rows.values(header.coordinates),
                    _colors(rows, colors) if colors and not bare else None,
                    rows.values(normals) if normals and not bare else None,
                )


def write_moved(path: Path, out: Path, matrix: np.ndarray, frame: Path | None) -> list[str]:
    box = bounds(move(matrix, chunk.points) for chunk in chunks(path, bare=True))
    floats_do = np.abs(box).max() < min(_FLOAT_REACH, _FLOAT_EXTENTS * np.ptp(box, axis=0).max())
    with path.open("rb") as source, out.open("wb") as sink:
        header = read_header(source)
        fine = ("f8", "f4") if floats_do else ("f8",)
        widened = [i for i in header.coordinates if header.vertex.properties[i].kind not in fine]
        _copy(source, sink, header, matrix, widened)
    return ["coordinates are written as doubles, to keep their digits"] if widened else []


def _copy(
    source: BinaryIO, sink: BinaryIO, header: Header, matrix: np.ndarray, widened: list[int]
) -> None:
    sink.write(header.with_doubles(widened))
    normals = header.vertex.find(*_NORMALS)
    for rows in read_rows(source, header):
        columns: dict[int, np.ndarray] = {}
        if rows.element is header.vertex:
            columns.update(zip(header.coordinates, move(matrix, rows.values(header.coordinates)).T))
            if normals:
                columns.update(zip(normals, turn(matrix, rows.values(normals)).T))
        sink.write(rows.encoded({i: _typed(rows, i, v, widened) for i, v in columns.items()}))


def _typed(rows: Rows, index: int, values: np.ndarray, widened: list[int]) -> np.ndarray:
    kind = np.dtype("f8" if index in widened else rows.element.properties[index].kind)
    if kind.kind != "f":
        values = np.clip(np.rint(np.nan_to_num(values)), np.iinfo(kind).min, np.iinfo(kind).max)
    return values.astype(kind)


def _colors(rows: Rows, indices: list[int]) -> np.ndarray:
    kind = rows.element.properties[indices[0]].kind
    return rows.values(indices) / (1 if kind[0] == "f" else 65535 if kind == "u2" else 255)
