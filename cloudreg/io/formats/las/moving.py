"""A moved LAS file. Points pass as raw records, so every other field stays as it is."""

import copy
import itertools
import shutil
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from cloudreg.io.cloud import CHUNK, Source, bounds, scale_of
from cloudreg.io.directions import not_turned
from cloudreg.io.formats.las import crs, extras, grid
from cloudreg.io.formats.las.reading import Deleted, coordinates, header_of, records
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice, heights_note, stretch_of
from cloudreg_kernels.core.errors import CloudregError

_WAVEFORM_DIRECTION = ("x_t", "y_t", "z_t")
_WAVEFORM_POINTER, _LEGACY_COUNTS = 227, 107  # their places in the header
_FINEST = 1e-6  # a step below this holds nothing of a measurement
_WAVEFORM_RECORD = ("LASF_Spec", 65535)
_BLOCK = 16_384  # points, so that the arithmetic stays in the cache

Boxes = tuple[np.ndarray, np.ndarray]  # the bounds before and after


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    """Write the moved file, and return notes.

    A large file's stated bounds are trusted. If they prove wrong, it is written again.
    """
    path, old = source.path, header_of(source.path)
    try:
        header, notes = _header(old, motion, crs_choice, _expected(path, old, motion))
    except CloudregError:  # only the points' own bounds are a reason to refuse them
        header, notes = _header(old, motion, crs_choice, _measured(path, old, motion))
    seen, checksum, heap = _write(path, out, old, header, motion)
    better, said = _header(old, motion, crs_choice, seen)
    reaches = grid.reaches(
        header.scales, header.offsets, seen[1] / _stretch(header, old, motion)
    ).all()
    if said != notes or not reaches:
        notes, checksum = said, _write(path, out, old, better, motion)[1]
    _carry_waveforms(path, out, old)
    _state_legacy_counts(out)
    notes += [f"{heap:,} beams with no return, at 0 0 0, are flagged as withheld"] if heap else []
    names = set(old.point_format.extra_dimension_names) - set(extras.normal_fields(old))
    notes += not_turned(sorted(names), motion)
    if old.global_encoding.waveform_data_packets_external:
        notes.insert(0, "its waveforms are in a .wdp file, which must be copied beside it")
    if checksum is not None:
        _check_written(out, checksum)
    return notes


def _stretch(header: Any, old: Any, motion: Motion) -> np.ndarray:
    """The factors from the header's coordinates to those that the motion of `old` works in."""
    converts = motion.converts_heights(crs.system_in(old))
    return stretch_of(crs.system_in(header) if converts else None)


def _expected(path: Path, header: Any, motion: Motion) -> Boxes:
    stated = np.array([header.mins, header.maxs]) * _stretch(header, header, motion)
    if header.point_count > CHUNK and motion.is_linear and np.abs(stated).max() < 1e15:
        return stated, bounds([motion.points(np.array(list(itertools.product(*stated.T))))])
    return _measured(path, header, motion)


def _measured(path: Path, header: Any, motion: Motion) -> Boxes:
    stretch = _stretch(header, header, motion)
    runs = (coordinates(header, array, stretch) for array in records(path))
    boxes = [(bounds([points]), bounds([motion.points(points)])) for points in runs]
    return bounds(box[0] for box in boxes), bounds(box[1] for box in boxes)


def _header(
    old: Any, motion: Motion, crs_choice: SystemChoice, boxes: Boxes
) -> tuple[Any, list[str]]:
    header = copy.deepcopy(old)
    notes = _make_writable(header)
    if not np.abs(boxes[1]).max() < 1e15:
        raise CloudregError("the moved coordinates are too large to hold")
    own = crs.system_in(header)
    system, said = crs_choice.settle(own, *boxes)
    if system is not own:
        said = said if not (failed := crs.state(header, system)) else failed
    elif header.point_format.id >= 6 and own is None:
        header.global_encoding.wkt = True
    before, after = _stretch(old, old, motion), _stretch(header, old, motion)
    said += heights_note(own, before[2] != 1, after[2] != 1)
    coarsest = max(np.abs(old.scales).max() * max(10 * scale_of(motion.matrix) - 9, 1), _FINEST)
    header.scales, header.offsets = grid.choose(
        old.scales, old.offsets, motion.matrix, boxes[1] / after, coarsest
    )
    if not np.array_equal(header.scales, old.scales):
        notes.append(f"the coordinate step is now {' '.join(f'{s:g}' for s in header.scales)}")
    return header, notes + said


def _write(
    path: Path, out: Path, old: Any, header: Any, motion: Motion
) -> tuple[Boxes, int | None, int]:
    """Write the points.

    Returns:
        Their true bounds, a checksum where the codec needs checking, and the size of a heap at 0.
    """
    deleted, limits = Deleted(path, old), extras.Limits(old, extras.normal_fields(old))
    stretches = _stretch(old, old, motion), _stretch(header, old, motion)
    compress = out.suffix.lower() == ".laz"
    checksum, boxes = 0 if compress and old.point_format.id in (9, 10) else None, list[Boxes]()

    def next_moved(runs: Iterator[np.ndarray]) -> np.ndarray | None:
        if (array := next(runs, None)) is None:
            return None
        array = np.require(array, requirements="W")
        deleted.flag_heap(array)
        blocks = (array[k : k + _BLOCK] for k in range(0, len(array), _BLOCK))
        boxes.extend(_move(block, old, header, motion, *stretches) for block in blocks)
        limits.take_in(array)
        return array

    runs, options = records(path), {"do_compress": compress, "encoding_errors": "ignore"}
    try:
        with (
            out.open("wb") as sink,
            laspy.LasWriter(sink, header, closefd=False, **options) as writer,
            ThreadPoolExecutor(1) as reader,  # moves the next chunk while this one is written
        ):
            ahead = reader.submit(next_moved, runs)
            while (array := ahead.result()) is not None:
                ahead = reader.submit(next_moved, runs)
                checksum = None if checksum is None else zlib.crc32(array.tobytes(), checksum)
                writer.write_points(laspy.PackedPointRecord(array, header.point_format))
            limits.state(writer.header)
            if header.evlrs:
                writer.write_evlrs(header.evlrs)
    except (CloudregError, OSError, MemoryError):
        raise
    except Exception as error:  # laspy reads some headers that it will not write
        raise CloudregError(
            f"its header is damaged, or cannot be written again ({error})"
        ) from error
    corners = [
        np.concatenate([box[side] for box in boxes] or [np.zeros((0, 3))]) for side in range(2)
    ]
    return (bounds(corners[:1]), bounds(corners[1:])), checksum, deleted.heap.count


def _move(
    array: np.ndarray, old: Any, new: Any, motion: Motion, before: np.ndarray, after: np.ndarray
) -> Boxes:
    """Move point records in place. Each axis is held as a row, on which NumPy is much faster.

    Args:
        before: The factors that take the old coordinates into one unit.
        after: The same for the new ones.
    """
    counts = np.array([array[axis] for axis in "XYZ"], float)
    old_steps, old_offsets = old.scales * before, old.offsets * before
    steps, offsets = new.scales * after, new.offsets * after
    with np.errstate(all="ignore"):
        if names := extras.normal_fields(old):
            normals = extras.values(old, array, names)
            extras.put(old, array, names, motion.vectors(coordinates(old, array, before), normals))
        if "x_t" in (array.dtype.names or ()):  # a displacement for each picosecond
            paths = extras.values(old, array, _WAVEFORM_DIRECTION) * before
            paths = motion.vectors(coordinates(old, array, before), paths, scaled=True)
            extras.put(old, array, _WAVEFORM_DIRECTION, paths / after)
        if motion.is_linear:
            moved = np.einsum(
                "ij,jn->in", motion.matrix[:3, :3] * old_steps / steps[:, None], counts
            )
            moved += ((motion.points(old_offsets) - offsets) / steps)[:, None]
        else:
            moved = ((motion.points(coordinates(old, array, before)) - offsets) / steps).T
        array["X"], array["Y"], array["Z"] = np.rint(moved, out=moved)
        ends = [np.array([own.min(1), own.max(1)]) for own in (counts, moved)]
        return ends[0] * old_steps + old_offsets, ends[1] * steps + offsets


def _make_writable(header: Any) -> list[str]:
    notes = []
    if header.version.minor == 0:
        header.version = laspy.header.Version(1, 1)
        notes.append("LAS 1.0 is written as LAS 1.1")
    if crs.remove_records(header, lambda record: record.user_id == "copc"):
        notes.append("the COPC index no longer fits the points, so it is written as plain LAZ")
    return notes


def _state_legacy_counts(out: Path) -> None:
    """LAS 1.4 of the old point formats also counts its points where old readers look."""
    header = header_of(out)
    if header.version.minor >= 4 and header.point_format.id < 6 and header.point_count < 2**32:
        with out.open("r+b") as sink:
            sink.seek(_LEGACY_COUNTS)
            counts = [header.point_count, *header.number_of_points_by_return[:5]]
            sink.write(np.array(counts, "<u4").tobytes())


def _carry_waveforms(path: Path, out: Path, old: Any) -> None:
    """Copy the waveform packets. laspy drops those of LAS 1.3, and forgets where 1.4 has them."""
    start, place = old.start_of_waveform_data_packet_record, 0
    with path.open("rb") as source, out.open("r+b") as sink:
        if old.version.minor == 3 and old.offset_to_point_data <= start < path.stat().st_size:
            source.seek(start)
            place = sink.seek(0, 2)
            shutil.copyfileobj(source, sink)
        elif any(
            (record.user_id, record.record_id) == _WAVEFORM_RECORD for record in old.evlrs or []
        ):
            written = header_of(out)
            place = written.start_of_first_evlr
            for record in written.evlrs:
                if (record.user_id, record.record_id) == _WAVEFORM_RECORD:
                    break
                place += 60 + len(record.record_data_bytes())
        if place:
            sink.seek(_WAVEFORM_POINTER)
            sink.write(place.to_bytes(8, "little"))


def _check_written(out: Path, expected: int) -> None:
    """Read the file back, since the LAZ codec garbles the waveform fields of some multi-channel
    files.
    """
    checksum = 0
    for array in records(out):
        checksum = zlib.crc32(array.tobytes(), checksum)
    if checksum != expected:
        raise CloudregError("its waveform fields do not survive LAZ; write it as .las")
