"""The transform that `cloudreg apply` is given, in any of its forms."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from cloudreg.io import files, formats
from cloudreg.io.motion import Motion
from cloudreg.io.names import listing
from cloudreg.io.outputs.folder import is_incomplete
from cloudreg.io.saved import calibration, results
from cloudreg.io.scanner import Correction
from cloudreg.io.systems import System, system_named
from cloudreg.io.text.delimited import COMMENT, read_table, table_of_lines
from cloudreg.io.text.numbers import is_number, value_of
from cloudreg.io.units import UNITS
from cloudreg_kernels.core.errors import CloudregError

_PROJ = re.compile(r"\s*\+?(proj|towgs84)\s*=|\s*\+\w+=")
_LONGEST_MATRIX = 1 << 16  # bytes


def is_file(given: str) -> bool:
    return not _PROJ.match(given)


class GivenMotion(NamedTuple):
    motion: Motion
    system: System | None  # that it leads to, where that is known
    notes: list[str]
    metres: float | None = None  # the length of the unit that it leads to, likewise


def motion_of(given: str, cloud: Path, station: str | None, inverse: bool) -> GivenMotion:
    path = Path(given)
    if is_file(given):
        files.check_readable(path)
    saved = results.read_json(path) if is_file(given) and _looks_like_json(path) else {}
    if saved.get("format") == results.POSES["format"]:
        return _of_poses(path, cloud, station, inverse)
    if station is not None:
        raise CloudregError(f"{given}: is not a poses.json, so --station means nothing")
    if saved:
        from cloudreg.io.saved.transforms import read_transform  # which loads JAX

        transform = read_transform(path)
        return GivenMotion(Motion.of(transform.inverse() if inverse else transform), None, [])
    try:
        matrix = _of_text(path) if is_file(given) else _of_proj(given)
    except CloudregError as error:
        raise CloudregError(f"{given}: {error}") from error
    return GivenMotion(Motion(inverted(matrix) if inverse else matrix), None, [])


def inverted(matrix: np.ndarray) -> np.ndarray:
    back = np.eye(4)
    back[:3, :3] = np.linalg.inv(matrix[:3, :3])
    back[:3, 3] = -back[:3, :3] @ matrix[:3, 3]
    return back


def _looks_like_json(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4096).strip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def _of_proj(text: str) -> np.ndarray:
    from cloudreg.geodesy.helmert import Helmert

    return results.checked_matrix("its matrix", Helmert.from_proj(text).matrix)


def _of_text(path: Path) -> np.ndarray:
    if path.stat().st_size > _LONGEST_MATRIX:
        raise CloudregError("is too long for a matrix; the transform comes first, then the cloud")
    table = read_table(path)
    lines = [line for line in table.lines if line.strip() and not line.lstrip().startswith(COMMENT)]
    if lines and _PROJ.match(lines[0]):
        return _of_proj(" ".join(lines))
    bare = [re.sub(r"[][]|,\s*$", " ", line).strip() for line in lines]
    table = table_of_lines(bare)
    rows = [[cell for cell in table.cells(line) if cell] for line in bare]
    cells = [
        cell
        for row in rows
        if any(map(is_number, row)) and (len(row) > 2 or is_number(row[0]))
        for cell in row
    ]
    if len(cells) not in (12, 16) or not all(map(is_number, cells)):
        raise CloudregError("is not a transform.json, a poses.json, a PROJ string or a 4x4 matrix")
    numbers = [value_of(cell) for cell in cells] + [0, 0, 0, 1]
    return results.checked_matrix("the matrix", np.reshape(numbers[:16], (4, 4)))


def _of_poses(path: Path, cloud: Path, station: str | None, inverse: bool) -> GivenMotion:
    saved, placed = results.read_saved(path, results.POSES, "poses.json"), results.read_poses(path)
    own, notes = _stations_of(path, saved, cloud, station, inverse)
    if is_incomplete(path.parent):
        notes.append(f"the result in {path.parent} is marked as incomplete")
    if not (own := [s for s in own if s["placed"]]):
        raise CloudregError(f"{path}: the station {station or cloud.name} is not placed")
    motions, errors = {}, calibration.errors_in(path, saved)
    for entry in own:
        matrix = results.checked_matrix(
            f"{path}: the pose of {entry['name']}", placed[str(entry["name"])]
        )
        correction = Correction.of(errors, results.scanner_pose(path, entry), matrix)
        if inverse:
            matrix, correction = inverted(matrix), correction and correction.undone(matrix)
        motions[entry.get("scan", 0)] = Motion(matrix, correction=correction)
    several = len(formats.stored_poses(cloud)) > 1
    if several and not set(motions) <= set(range(len(formats.stored_poses(cloud)))):
        raise CloudregError(f"{cloud}: does not hold the scans that {path} names")
    motion = Motion.by_scan(motions) if several else next(iter(motions.values()))
    motion = replace(motion, in_one_unit="height_scale" in own[0])
    system = None if inverse else system_named(str(saved.get("crs") or ""))
    return GivenMotion(
        motion, system, notes, None if inverse else UNITS.get(str(saved.get("unit")))
    )


def _stations_of(
    path: Path, saved: dict[str, Any], cloud: Path, station: str | None, inverse: bool
) -> tuple[list[dict[str, Any]], list[str]]:
    """The entries whose poses the cloud takes, and notes. A file is known by its checksum."""
    entries, checksum = results.entries(saved, "stations"), files.checksum(cloud)
    scanned = [s for s in entries if s.get("sha256") == checksum]
    named = [s for s in entries if PureWindowsPath(str(s.get("file"))).name == cloud.name]
    if station:
        own = [s for s in entries if str(s.get("name")) == station]
    else:
        own = [s for s in scanned if s in named] or scanned or named
    # Several stations are meant only if they are the scans of one file.
    sources = {(str(s.get("file")), str(s.get("sha256"))) for s in own}
    if len(sources) != 1 or len({str(s.get("scan")) for s in own}) < len(own):
        raise CloudregError(
            f"{path}: choose one with --station, from "
            f"{listing([str(s.get('name')) for s in entries])}"
        )
    name, is_scan = own[0].get("name"), own[0] in scanned
    is_moved = checksum in results.listed_files(saved).values()
    if inverse and is_scan and not (is_moved or station or _is_identity(own[0])):
        raise CloudregError(
            f"{cloud}: is {name} as it was scanned, so there is nothing for --inverse to undo"
        )
    if inverse or is_scan or own[0].get("sha256") is None:
        return own, []
    if is_moved:
        raise CloudregError(f"{cloud}: has been moved by {path} already")
    if not station:
        raise CloudregError(
            f"{cloud}: is not the file that {path} places as {name}: its SHA-256 differs. If it "
            f"is in the same scanner's frame, and has not been moved, give --station {name}"
        )
    said = f"{cloud} is not the file that was placed as {name}, and is taken to be in its frame"
    return own, [] if "redundancy" in saved else [said]  # `adjust` places lists, not scans


def _is_identity(entry: dict[str, Any]) -> bool:
    return entry.get("matrix") == np.eye(4).tolist()
