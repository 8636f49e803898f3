"""PTX and PTS: scans as text, each a header and the number of lines that it promises."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Extent, Pieces, Source, filled, move, whole_numbers
from cloudreg.io.formats import xyz
from cloudreg.io.motion import Motion
from cloudreg.io.returns import NoReturns
from cloudreg.io.systems import System, SystemChoice
from cloudreg.io.text import columns, headless
from cloudreg.io.text.delimited import DelimitedText, bounded_lines, cleaned
from cloudreg.io.text.runs import NORMALS, RUN_LINES, Run, rows_text
from cloudreg_kernels.core.errors import CloudregError

# The grid, scanner, its axes, and the matrix for row vectors.
_PTX_WIDTHS = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)
_MOST_SCANS, _ROWS_SEEN = 10_000, 500


@dataclass(frozen=True, eq=False)
class _Scan:
    header: list[str]
    pose: np.ndarray
    count: int
    offset: int  # of its first point, in bytes
    line: int  # and in lines


def describe(source: Source) -> dict[str, str]:
    if not (scans := _scans(source.path)):
        return xyz.describe(source)
    return {"format": source.path.suffix[1:].upper(), "scans": str(len(scans))}


def stored_poses(path: Path) -> list[np.ndarray]:
    return [scan.pose for scan in _scans(path)] or [np.eye(4)]


def others(source: Source) -> list[str]:
    if not (scans := _scans(source.path)):
        return xyz.others(source)
    first = next(_runs(source, scans[0]), None)
    return (first.layout.others() if first else []) + (
        ["the grid and the scanner's pose"] if _is_ptx(source.path) else []
    )


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    if not (scans := _scans(source.path)):
        yield from xyz.chunks(source, detail)
    for scan in scans if source.scan is None else scans[source.scan :][:1]:
        no_returns, done = _no_returns(source, scan), 0
        for run in _runs(source, scan):
            cloud = run.cloud(detail)
            if source.with_attributes and _is_ptx(source.path) and scan.count:
                numbers = np.arange(done, done := done + len(cloud.points))
                grid = np.divmod(numbers.astype("i4"), int(scan.header[1].split()[0]))
                cloud = replace(cloud, attributes=dict(zip(("columnIndex", "rowIndex"), grid)))
            normals = None if cloud.normals is None else cloud.normals @ scan.pose[:3, :3].T
            yield replace(
                cloud, points=move(scan.pose, no_returns.marked(cloud.points)), normals=normals
            )


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    """Write the moved file, and return notes. A rigid motion changes only a PTX scan's header."""
    if not (scans := _scans(source.path)):
        return xyz.write_moved(source, out, motion, crs_choice)
    notes = list[str]()
    with out.open("w", encoding="utf-8", errors="surrogateescape", newline="") as sink:
        for number, scan in enumerate(scans):
            if (own := motion.of_scan(number)) is None:
                continue
            header, within = (scan.header, own)
            if _is_ptx(source.path):
                pose, within = own.posed(scan.pose)  # type: ignore[assignment]
                header = _moved_header(scan, pose)
            sink.writelines(header)
            no_returns = _no_returns(source, scan)
            for run in _runs(source, scan):
                points, normals = (
                    no_returns.marked(run.points()),
                    run.layout.places(*NORMALS),
                )
                if within is None:
                    sink.writelines(run.lines)
                    continue
                values = np.hstack(
                    [
                        within.points(points),
                        *(within.vectors(points, run.values(normals)) for _ in normals[:1]),
                    ]
                )
                sink.writelines(run.replaced([*run.layout.coordinates, *normals], values))
            notes += no_returns.notes
    return notes


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    """Write PTX or PTS. PTX gets one row of points, in the scanner's frame if that is known."""
    (low, high), pose = extent.intensity or (0, 0), np.eye(4)
    if _is_ptx(out) and extent.scanner is not None:
        pose = extent.scanner
    elif _is_ptx(out):
        pose[:3, 3] = np.floor(extent.box[0]) - 1  # so that no point is 0 0 0
    fitted = _is_ptx(out) or low < -2048 or high > 2047 or (low >= 0 and 0 < high <= 1)
    with out.open("w", encoding="utf-8") as sink:
        sink.write(f"{extent.count}\n")
        if _is_ptx(out):
            axes = pose.T[[3, 0, 1, 2], :3]
            sink.write("1\n" + rows_text([axes], " ") + rows_text([pose.T], " "))
        for _, cloud in pieces:
            count = len(cloud.points)
            intensity = np.nan_to_num(filled(cloud.intensity, count))
            if _is_ptx(out):
                intensity = np.clip((intensity - low) / ((high - low) or 1), 0, 1)
            else:
                least, most = (0, 1) if low >= 0 and high <= 1 else (low, high)
                share = (intensity - least) / ((most - least) or 1)
                intensity = np.rint(np.clip(share, 0, 1) * 4095 - 2048 if fitted else intensity)
                intensity = intensity.astype(int)
            colors = (
                [whole_numbers(filled(cloud.colors, count, 3), 255).astype(int)]
                if extent.colors
                else []
            )
            points = (cloud.points - pose[:3, 3]) @ pose[:3, :3]
            sink.write(rows_text([points, intensity, *colors], " "))
    span = "0 to 1" if _is_ptx(out) else "-2048 to 2047"
    said = f"intensities from {low:g} to {high:g} are fitted to this format's range, {span}"
    notes = ["not carried: normals"] * extent.normals + [said] * bool(extent.intensity and fitted)
    unknown = "no single place of the scanner is known, so the header has a corner of the cloud"
    return notes + [unknown] * (_is_ptx(out) and extent.scanner is None)


def _is_ptx(path: Path) -> bool:
    return path.suffix.lower() == ".ptx"


def _no_returns(source: Source, scan: _Scan) -> NoReturns:
    """In PTX, even a single 0 0 0 is one."""
    return NoReturns(lambda: (run.points() for run in _runs(source, scan)), _is_ptx(source.path))


def _scans(path: Path) -> list[_Scan]:
    """The file's scans, or None for a PTS file that has no count and is thus plain XYZ."""
    facts = path.stat()
    return _index(path, facts.st_ino, facts.st_size, facts.st_mtime_ns)


@lru_cache(16)
def _index(path: Path, *_: int) -> list[_Scan]:
    scans, widths = list[_Scan](), _PTX_WIDTHS if _is_ptx(path) else (1,)
    with path.open("rb") as stream:
        if _is_ptx(path) and re.match(rb"[^\n]*\r[^\r\n]", stream.read(200)):
            raise CloudregError("its lines end in a bare CR; save it with LF or CRLF")
        stream.seek(0)
        if stream.read(200).count(0) > 2:
            raise CloudregError("it is UTF-16 text; save it as ASCII or UTF-8")
        stream.seek(0)
        filled_lines = (
            (n, line)
            for n, line in enumerate(bounded_lines(stream))
            if line.strip(b" \t\r\n\x1a\0")
        )
        while head := [
            (n, _decoded(line)) for n, line in itertools.islice(filled_lines, len(widths))
        ]:
            if not scans and not _is_ptx(path) and not cleaned(head[0][1]).strip().isdigit():
                return []
            rows = [_numbers(*line, width) for line, width in zip(head, widths)]
            if len(rows) < len(widths) or len(scans) == _MOST_SCANS:
                raise CloudregError(
                    f"it is truncated in the header of a scan, or has over {_MOST_SCANS:,}"
                )
            count, pose = (
                int(np.prod(rows[:2] if _is_ptx(path) else rows)),
                np.array(rows[6:]).T if _is_ptx(path) else np.eye(4),
            )
            if not np.array_equal(pose[3], [0, 0, 0, 1]) or not 1e-30 < np.linalg.det(pose) < 1e30:
                raise CloudregError(
                    f"line {head[-1][0] + 1}: the scan's matrix is not a pose for row vectors"
                )
            scans.append(
                _Scan([line for _, line in head], pose, count, stream.tell(), head[-1][0] + 1)
            )
            if (
                found := sum(1 for _ in itertools.islice(filled_lines, min(count, 1 << 62)))
            ) < count:
                raise CloudregError(
                    f"the file is truncated: line {head[0][0] + 1} declares {count} points, "
                    f"but there are {found}"
                )
    if not scans:
        raise CloudregError("no points found")
    return scans


def _numbers(number: int, line: str, width: int) -> list[float]:
    try:
        values = [float(word) for word in cleaned(line).split()]
    except ValueError:
        values = []
    if len(values) != width or not all(
        abs(v) < 1e15 and (width > 1 or (v >= 0 and v % 1 == 0)) for v in values
    ):
        wanted = "a count" if width == 1 else f"{width} numbers"
        raise CloudregError(
            f"line {number + 1} should be {wanted} of a scan's header; a count may be wrong"
        )
    return values


def _decoded(line: bytes) -> str:
    return line.decode(errors="surrogateescape")


def _runs(source: Source, scan: _Scan) -> Iterator[Run]:
    with source.path.open("rb") as stream:
        stream.seek(scan.offset)
        numbered = (
            (n, line)
            for n, line in enumerate(bounded_lines(stream), scan.line)
            if line.strip(b" \t\r\n\x1a\0")
        )
        points, layout = itertools.islice(numbered, scan.count), None
        while run := [*itertools.islice(points, RUN_LINES)]:
            lines = [_decoded(line) for _, line in run]
            table = DelimitedText([], "," if len(lines[0].split()) < 3 else " ", False)
            if layout is None:
                width = len(table.cells(lines[0]))
                some = map(table.cells, lines[:: 1 + len(lines) // _ROWS_SEEN])
                rows = [row for row in some if len(row) == width]
                named = source.columns
                layout = columns.from_option(named) if named else headless.of_a_scan(rows)
            yield Run(lines, [n for n, _ in run], table, layout)


def _moved_header(scan: _Scan, pose: np.ndarray) -> list[str]:
    change = pose @ np.linalg.inv(scan.pose)
    frame = np.array([cleaned(line).split() for line in scan.header[2:6]], float)
    frame = np.vstack([move(change, frame[:1]), frame[1:] @ change[:3, :3].T])
    ending = scan.header[0][len(scan.header[0].rstrip("\r\n")) :]
    return [
        *scan.header[:2],
        (rows_text([frame], " ") + rows_text([pose.T], " ")).replace("\n", ending),
    ]
