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

from cloudreg.io.cloud import CHUNK, Source, bounds
from cloudreg.io.formats.las import crs, grid
from cloudreg.io.formats.las.reading import columns, coordinates, header_of, normal_fields, records
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from cloudreg_kernels.core.errors import CloudregError

_WAVEFORM_DIRECTION = ("x_t", "y_t", "z_t")
_WAVEFORM_POINTER = 227  # its place in the header
_WAVEFORM_RECORD = ("LASF_Spec", 65535)
_BLOCK = 16_384  # points, so that the arithmetic stays in the cache

Boxes = tuple[np.ndarray, np.ndarray]  # the bounds before and after


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    """Write the moved file, and return notes.

    A large file's stated bounds are trusted. If they prove wrong, it is written again.
    """
    path, old = source.path, header_of(source.path)
    stated = np.array([old.mins, old.maxs])
    if old.point_count > CHUNK and motion.bend is None and np.abs(stated).max() < 1e15:
        boxes = stated, bounds([motion.points(np.array(list(itertools.product(*stated.T))))])
    else:
        boxes = _measured(path, old, motion)
    header, notes = _header(old, motion, crs_choice, boxes)
    seen, checksum = _write(path, out, old, header, motion)
    better, said = _header(old, motion, crs_choice, seen)
    if said != notes or not grid.reaches(header.scales, header.offsets, seen[1]).all():
        notes, checksum = said, _write(path, out, old, better, motion)[1]
    _carry_waveforms(path, out, old)
    if old.global_encoding.waveform_data_packets_external:
        notes.insert(0, "its waveforms are in a .wdp file, which must be copied beside it")
    if checksum is not None:
        _check_written(out, checksum)
    return notes


def _measured(path: Path, header: Any, motion: Motion) -> Boxes:
    runs = (coordinates(header, array) for array in records(path))
    boxes = [(bounds([points]), bounds([motion.points(points)])) for points in runs]
    return bounds(box[0] for box in boxes), bounds(box[1] for box in boxes)


def _header(
    old: Any, motion: Motion, crs_choice: SystemChoice, boxes: Boxes
) -> tuple[Any, list[str]]:
    header = copy.deepcopy(old)
    notes = _make_writable(header)
    if not np.abs(boxes[1]).max() < 1e15:
        raise CloudregError("the moved coordinates are too large to hold")
    header.scales, header.offsets = grid.choose(old.scales, old.offsets, motion.matrix, boxes[1])
    if not np.array_equal(header.scales, old.scales):
        notes.append(f"the coordinate step is now {' '.join(f'{s:g}' for s in header.scales)}")
    own = crs.system_in(header)
    system, said = crs_choice.settle(own, *boxes)
    if system is not own:
        notes += crs.state(header, system)
    return header, notes + said


def _write(
    path: Path, out: Path, old: Any, header: Any, motion: Motion
) -> tuple[Boxes, int | None]:
    """Write the points, and return their true bounds and, where the codec needs checking, a
    checksum.
    """
    compress = out.suffix.lower() == ".laz"
    checksum, boxes = 0 if compress and old.point_format.id in (9, 10) else None, list[Boxes]()

    def next_moved(runs: Iterator[np.ndarray]) -> np.ndarray | None:
        if (array := next(runs, None)) is None:
            return None
        array = np.require(array, requirements="W")
        boxes.extend(
            _move(array[k : k + _BLOCK], old, header, motion) for k in range(0, len(array), _BLOCK)
        )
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
            _restore_extra_bytes(writer.header, old)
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
    return (bounds(corners[:1]), bounds(corners[1:])), checksum


def _move(array: np.ndarray, old: Any, new: Any, motion: Motion) -> Boxes:
    """Move point records in place. Each axis is held as a row, on which NumPy is much faster."""
    steps = np.array([array[axis] for axis in "XYZ"], float)
    turning = [(normal_fields(old), False)]
    turning += [(_WAVEFORM_DIRECTION, True)] if "x_t" in (array.dtype.names or ()) else []
    with np.errstate(all="ignore"):
        for names, scaled in turning:  # a waveform's is a displacement per picosecond
            if names:
                turned = motion.vectors(coordinates(old, array), columns(array, names), scaled)
                for name, values in zip(names, turned.T):
                    array[name] = values if array.dtype[name].kind == "f" else np.rint(values)
        if motion.bend is None:
            linear = motion.matrix[:3, :3] * old.scales / new.scales[:, None]
            moved = np.einsum("ij,jn->in", linear, steps)
            moved += ((motion.points(old.offsets) - new.offsets) / new.scales)[:, None]
        else:
            moved = ((motion.points(coordinates(old, array)) - new.offsets) / new.scales).T
        array["X"], array["Y"], array["Z"] = np.rint(moved, out=moved)
        before, after = (
            np.array([a.min(1), a.max(1)]) * h.scales + h.offsets
            for a, h in ((steps, old), (moved, new))
        )
    return before, after


def _make_writable(header: Any) -> list[str]:
    notes = []
    if header.version.minor == 0:
        header.version = laspy.header.Version(1, 1)
        notes.append("LAS 1.0 is written as LAS 1.1")
    if crs.remove_records(header, lambda record: record.user_id == "copc"):
        notes.append("the COPC index no longer fits the points, so it is written as plain LAZ")
    return notes


def _restore_extra_bytes(header: Any, old: Any) -> None:
    """Put back the stated range of each extra dimension, which laspy resets and fills
    in wrongly.
    """
    for new, kept in zip(header.vlrs.get("ExtraBytesVlr"), old.vlrs.get("ExtraBytesVlr")):
        new.extra_bytes_structs = copy.deepcopy(kept.extra_bytes_structs)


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
