"""`poses.json`, `transform.json` and `study.json`. Each carries its format and version."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.files import check_readable
from cloudreg.io.motion import Motion
from cloudreg.io.scanner import Correction
from cloudreg.outcomes import ScannerErrors
from cloudreg_kernels.core.errors import CloudregError

_MOST_BYTES = 64 << 20
TYPED = 0.01  # a matrix typed with three decimals is still a rotation
POSES = {"format": "cloudreg-poses", "version": 1}
BENCH = {"format": "cloudreg-bench", "version": 1}
STUDY = {"format": "cloudreg-study", "version": 1}
TRANSFORM = {"format": "cloudreg-transform", "version": 1}
BY_EDIT = "an edit chose its place"  # among a station's reasons


@dataclass(frozen=True)
class StationRecord:
    name: str
    file: str
    scan: int
    placed: bool
    matrix: np.ndarray | None  # the station's coordinates into the survey's frame
    covariance: np.ndarray | None
    group: int
    checked_by_loop: bool
    reason: str
    sha256: str | None = None  # of the file
    height_scale: float = 1.0  # by which z is multiplied first, to be in the unit of x and y
    probability: float | None = None
    alternatives: list[dict[str, Any]] = field(default_factory=list)  # matrices and probabilities
    group_matrix: np.ndarray | None = None  # if it is left out: into its group's first station
    viewpoint: np.ndarray | None = None  # the scanner's place in the station's coordinates
    columns: str | None = None  # as the user named those of a text file
    scanner_pose: np.ndarray | None = None  # in its coordinates, if its errors are taken out

    def motion(self, errors: ScannerErrors | None) -> Motion:
        """That of its points into the survey, or else into the frame of its group."""
        matrix = np.asarray(self.group_matrix if self.matrix is None else self.matrix)
        correction = Correction.of(errors, self.scanner_pose, matrix)
        return Motion(matrix, in_one_unit=True, correction=correction)


@dataclass(frozen=True)
class LinkRecord:
    source: str
    target: str
    matrix: np.ndarray | None  # the best pose found, even where it was not accepted
    accepted: bool
    reason: str
    overlap: float
    rmse: float
    checked_by_loop: bool
    misclosure: float
    covariance: np.ndarray | None
    probability: float
    alternatives: list[dict[str, Any]]


def poses_text(
    reference: str,
    stations: Sequence[StationRecord],
    links: Sequence[dict[str, Any]],
    more: dict[str, Any],
) -> str:
    listed = {"stations": [*map(asdict, stations)], "links": [*links]}
    return json_text(POSES | {"reference": reference} | more | listed) + "\n"


def read_poses(path: Path) -> dict[str, Any]:
    """The matrix of each placed station, by name, as it stands in the file."""
    placed = placed_stations(path, read_saved(path, POSES, "poses.json"))
    return {name: station["matrix"] for name, station in placed.items()}


def placed_stations(path: Path, saved: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The entry of each placed station of a `poses.json`, by name."""
    try:
        placed = [station for station in saved["stations"] if station["placed"]]
        named = {str(own["name"]): own | {"matrix": own["matrix"]} for own in placed}
    except (KeyError, TypeError) as error:
        raise CloudregError(f"{path}: each station needs name, placed and matrix") from error
    if len(named) < len(placed):
        raise CloudregError(f"{path}: two stations have the same name")
    return named


def listed_files(saved: dict[str, Any]) -> dict[str, str]:
    """The SHA-256 of each file that a `poses.json` lists as written with it, by name."""
    listed = saved.get("files")
    return {name: str(own) for name, own in listed.items()} if isinstance(listed, dict) else {}


def entries(saved: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """The objects in one of a file's lists."""
    listed = saved.get(key)
    return [own for own in listed if isinstance(own, dict)] if isinstance(listed, list) else []


def scanner_pose(path: Path, entry: dict[str, Any]) -> np.ndarray | None:
    """That of a station's entry."""
    label, given = f"{path}: the scanner_pose of {entry.get('name')}", entry.get("scanner_pose")
    return None if given is None else checked_matrix(label, given)


def transform_text(fields: dict[str, Any]) -> str:
    return json_text(TRANSFORM | fields) + "\n"


def checked_matrix(label: str, value: Any) -> np.ndarray:
    """The value as a 4x4 similarity for column vectors. It may be rounded, as a typed one is."""
    try:
        matrix = np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.shape != (4, 4) or not (np.abs(matrix) < 1e15).all():
        raise CloudregError(f"{label} must be a 4x4 matrix of finite numbers")
    values = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    rigid = np.ptp(values) < TYPED * values[0] and np.linalg.det(matrix[:3, :3]) > 0
    if not rigid or not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise CloudregError(f"{label} shears, mirrors or is transposed; its last row is 0 0 0 1")
    return matrix


def read_json(path: Path, most: int = _MOST_BYTES) -> Any:
    check_readable(path)
    if path.stat().st_size > most:
        raise CloudregError(f"{path}: has over {most >> 20} MiB, and is no file of cloudreg's")
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise CloudregError(f"{path}: is not valid JSON in Unicode ({error})") from error


def read_saved(
    path: Path, kind: dict[str, Any], name: str, most: int = _MOST_BYTES
) -> dict[str, Any]:
    """Read a JSON file, and refuse it unless its format and version are those of `kind`."""
    saved = read_json(path, most)
    if not isinstance(saved, dict) or saved.get("format") != kind["format"]:
        raise CloudregError(f"{path}: is not a {name}: its format is not {kind['format']}")
    if saved.get("version") != kind["version"]:
        found = saved.get("version")
        raise CloudregError(f"{path}: has version {found!r}; this release reads {kind['version']}")
    return saved


def json_text(value: Any, indent: str = "") -> str:
    """Strict JSON with a row of numbers to a line. Floats keep every digit; NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{json.dumps(key)}: {json_text(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(inner + item for item in items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return "[\n" + ",\n".join(inner + json_text(item, inner) for item in value) + f"\n{indent}]"
    if isinstance(value, list):
        return "[" + ", ".join(map(json_text, value)) + "]"
    return "null" if isinstance(value, float) and not math.isfinite(value) else json.dumps(value)
