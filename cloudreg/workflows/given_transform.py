"""The transform that `cloudreg apply` is given, in any of its forms."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import files, formats
from cloudreg.io.motion import Motion
from cloudreg.io.names import listing
from cloudreg.io.saved import results
from cloudreg.io.systems import System, system_named
from cloudreg.io.text.delimited import COMMENT, read_table, table_of_lines
from cloudreg.io.text.numbers import is_number, value_of
from cloudreg_kernels.core.errors import CloudregError

_PROJ = re.compile(r"\s*\+?(proj|towgs84)\s*=|\s*\+\w+=")
_LONGEST_MATRIX = 1 << 16  # bytes


def is_file(given: str) -> bool:
    return not _PROJ.match(given)


def motion_of(
    given: str, cloud: Path, station: str | None, inverse: bool
) -> tuple[Motion, System | None]:
    """The motion, and the system that it leads to where that is known."""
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
        return Motion.of(transform.inverse() if inverse else transform), None
    try:
        matrix = _of_text(path) if is_file(given) else _of_proj(given)
    except CloudregError as error:
        raise CloudregError(f"{given}: {error}") from error
    return Motion(inverted(matrix) if inverse else matrix), None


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


def _of_poses(
    path: Path, cloud: Path, station: str | None, inverse: bool
) -> tuple[Motion, System | None]:
    """The motion in a `poses.json`: of the named station, or else of those from the cloud's file
    name.
    """
    saved, placed = results.read_saved(path, results.POSES, "poses.json"), results.read_poses(path)
    entries: list[dict[str, Any]] = saved["stations"]
    own = [
        s
        for s in entries
        if (
            str(s.get("name")) == station
            if station
            else Path(str(s.get("file"))).name == cloud.name
        )
    ]
    if not own or len({s.get("file") for s in own}) > 1:
        raise CloudregError(
            f"{path}: choose one with --station, from "
            f"{listing([str(s.get('name')) for s in entries])}"
        )
    if not (own := [s for s in own if s["placed"]]):
        raise CloudregError(f"{path}: the station {station or cloud.name} is not placed")
    matrices = {}
    for entry in own:
        matrix = results.checked_matrix(
            f"{path}: the pose of {entry['name']}", placed[str(entry["name"])]
        )
        matrices[entry.get("scan", 0)] = inverted(matrix) if inverse else matrix
    several = len(formats.stored_poses(cloud)) > 1
    if several and not set(matrices) <= set(range(len(formats.stored_poses(cloud)))):
        raise CloudregError(f"{cloud}: does not hold the scans that {path} names")
    motion = Motion.by_scan(matrices) if several else Motion(next(iter(matrices.values())))
    motion = replace(motion, in_one_unit="height_scale" in own[0])
    return motion, None if inverse else system_named(str(saved.get("crs") or ""))
