"""The `poses.json` of `--hold`: a survey that has been delivered, and must not move."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.saved import results
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.units import UNITS, Unit, unit_named
from cloudreg_kernels.core.errors import CloudregError

HELD = "it is held where it was"
_OF_THE_FRAME = ("frame", "reference", "crs", "grid_scale")


@dataclass(frozen=True, eq=False)
class HeldSurvey:
    path: Path
    stations: dict[str, StationRecord]  # the placed ones, by name
    frame: dict[str, Any]  # those keys of the file that describe its frame
    unit: Unit | None


def read_held(path: Path) -> HeldSurvey:
    saved = results.read_saved(path, results.POSES, "poses.json")
    placed = results.placed_stations(path, saved)
    frame = {key: saved[key] for key in _OF_THE_FRAME if saved.get(key) is not None}
    if "control" in saved or saved.get("reference") == "control":  # all that 0.1.0 said of it
        frame |= {"frame": "control", "reference": "control"}
    stations = {name: _record(path, name, own) for name, own in placed.items()}
    name = saved.get("unit")
    return HeldSurvey(path, stations, frame, unit_named(name) if str(name) in UNITS else None)


def _record(path: Path, name: str, entry: dict[str, Any]) -> StationRecord:
    matrix = results.checked_matrix(f"{path}: the pose of {name}", entry["matrix"])
    try:
        covariance = np.array(entry.get("covariance") or np.zeros((7, 7)), float).reshape(7, 7)
        scan, height_scale = int(entry.get("scan") or 0), float(entry.get("height_scale") or 1)
    except (TypeError, ValueError, OverflowError) as error:
        raise CloudregError(f"{path}: the covariance or the scan of {name} is wrong") from error
    checksum = entry.get("sha256")
    return StationRecord(
        name=name,
        file=str(entry.get("file") or ""),
        scan=scan,
        placed=True,
        matrix=matrix,
        covariance=covariance,
        group=0,
        checked_by_loop=entry.get("checked_by_loop") is True,
        reason=HELD,
        sha256=checksum if isinstance(checksum, str) else None,
        height_scale=height_scale,
    )
