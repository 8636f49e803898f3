"""LAS and LAZ, through laspy. Points pass as raw records, so every other field stays as it is."""

import copy
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from cloudreg.io.cloud import Cloud, bounds, move, scale_of, turn
from cloudreg.io.las import crs, grid
from cloudreg.io.las.reading import coordinates, header_if_las, header_of, records
from cloudreg_kernels.errors import CloudregError

_NORMALS = (("nx", "ny", "nz"), ("normalx", "normaly", "normalz"))
_COLORS = ("red", "green", "blue")
_WAVEFORM_DIRECTION = ("x_t", "y_t", "z_t")
_WAVEFORM_POINTER = 227  # its place in the header


def describe(path: Path) -> dict[str, str]:
    header = header_of(path)
    kind = "LAZ" if header.are_points_compressed else "LAS"
    return {
        "format": f"{kind} {header.version}, point format {header.point_format.id}",
        "step": " ".join(f"{step:g}" for step in header.scales),
        "offsets": " ".join(repr(float(offset)) for offset in header.offsets),
        "coordinate system": crs.name_of(header),
        "attributes": ", ".join(header.point_format.dimension_names),
    }


def chunks(path: Path, bare: bool = False) -> Iterator[Cloud]:
    header = header_of(path)
    normals = () if bare else _normal_fields(header)
    colored = not bare and "red" in header.point_format.dimension_names
    full = _full_color(path) if colored else 1
    for array in records(path):
        yield Cloud(
            coordinates(header, array),
            _columns(array, _COLORS) / full if colored else None,
            _columns(array, normals) if normals else None,
        )


def _full_color(path: Path) -> int:
    """The standard asks for 16-bit colours, but many writers leave them at 8."""
    wide = any(array[name].max() > 255 for array in records(path) for name in _COLORS)
    return 65535 if wide else 255


def write_moved(path: Path, out: Path, matrix: np.ndarray, frame: Path | None) -> list[str]:
    old = header_of(path)
    # The bounds in headers are often wrong, so they cost a pass of their own.
    boxes = [
        (bounds([points]), bounds([move(matrix, points)]))
        for points in (coordinates(old, array) for array in records(path))
    ]
    before, after = (bounds(box[side] for box in boxes) for side in range(2))

    header = copy.deepcopy(old)
    notes = _make_writable(header)
    header.scales, header.offsets = grid.choose(old.scales, old.offsets, matrix, after)
    if not np.array_equal(header.scales, old.scales):
        notes.append(f"the coordinate step is now {' '.join(f'{s:g}' for s in header.scales)}")
    overlaps = bool(np.all((after[0] <= before[1]) & (before[0] <= after[1])))
    notes += crs.settle(header, header_if_las(frame), overlaps)

    checksum = 0
    options = {"do_compress": old.are_points_compressed, "encoding_errors": "ignore"}
    with out.open("wb") as sink, laspy.LasWriter(sink, header, closefd=False, **options) as writer:
        for array in records(path):
            moved = _moved(array, old, header, matrix)
            checksum = zlib.crc32(moved.tobytes(), checksum)
            writer.write_points(laspy.PackedPointRecord(moved, header.point_format))
        _restore_extra_bytes(writer.header, old)
        if header.evlrs:
            writer.write_evlrs(header.evlrs)
    _carry_waveforms(path, out, old)
    if old.global_encoding.waveform_data_packets_external:
        notes.append("its waveforms are in a .wdp file, which must be copied beside it")
    if old.are_points_compressed and old.point_format.id in (9, 10):
        _check_written(out, checksum)
    return notes


def _moved(array: np.ndarray, old: Any, new: Any, matrix: np.ndarray) -> np.ndarray:
    moved = array.copy()
    steps = np.rint((move(matrix, coordinates(old, array)) - new.offsets) / new.scales)
    changed = dict(zip("XYZ", steps.T))
    if normals := _normal_fields(old):
        changed.update(zip(normals, turn(matrix, _columns(array, normals)).T))
    if "x_t" in (array.dtype.names or ()):  # a displacement per picosecond: turned and scaled
        direction = turn(matrix, _columns(array, _WAVEFORM_DIRECTION)) * scale_of(matrix)
        changed.update(zip(_WAVEFORM_DIRECTION, direction.T))
    for name, values in changed.items():
        moved[name] = values if moved.dtype[name].kind == "f" else np.rint(values)
    return moved


def _columns(array: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    return np.stack([array[name].astype(float) for name in names], axis=1)


def _normal_fields(header: Any) -> tuple[str, ...]:
    """The extra dimensions that hold normals. Only their names tell."""
    names = {
        "".join(filter(str.isalpha, dimension.name.lower())): dimension.name
        for dimension in header.point_format.extra_dimensions
        if dimension.num_elements == 1 and dimension.dtype.kind in "fi"
    }
    found = next((triple for triple in _NORMALS if set(triple) <= names.keys()), ())
    return tuple(names[name] for name in found)


def _make_writable(header: Any) -> list[str]:
    notes = []
    if header.version.minor == 0:
        header.version = laspy.header.Version(1, 1)
        notes.append("LAS 1.0 is written as LAS 1.1")
    if crs.remove_records(header, lambda record: record.user_id == "copc"):
        notes.append("the COPC index no longer fits the points, so it is written as plain LAZ")
    return notes


def _restore_extra_bytes(header: Any, old: Any) -> None:
    """laspy resets the stated range of each extra dimension, and fills it in wrongly."""
    for new, kept in zip(header.vlrs.get("ExtraBytesVlr"), old.vlrs.get("ExtraBytesVlr")):
        new.extra_bytes_structs = copy.deepcopy(kept.extra_bytes_structs)


def _carry_waveforms(path: Path, out: Path, old: Any) -> None:
    """LAS 1.3 keeps waveform packets after the points, where laspy does not look."""
    start = old.start_of_waveform_data_packet_record
    if old.version.minor != 3 or not old.offset_to_point_data <= start < path.stat().st_size:
        return
    with path.open("rb") as source, out.open("r+b") as sink:
        source.seek(start)
        place = sink.seek(0, 2)
        while block := source.read(1 << 24):
            sink.write(block)
        sink.seek(_WAVEFORM_POINTER)
        sink.write(place.to_bytes(8, "little"))


def _check_written(out: Path, expected: int) -> None:
    """The LAZ codec garbles the waveform fields of some files with several scanner channels."""
    checksum = 0
    for array in records(out):
        checksum = zlib.crc32(array.tobytes(), checksum)
    if checksum != expected:
        raise CloudregError("its waveform fields do not survive LAZ; convert it to LAS first")
