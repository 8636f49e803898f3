"""The `poses.json` of `--hold`: a survey that has been delivered, and must not move."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.cloud import scale_of
from cloudreg.io.saved import calibration, results
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.text.point_list import read_point_list
from cloudreg.io.units import UNITS, Unit, unit_named
from cloudreg.outcomes import ScannerErrors
from cloudreg_kernels.core.errors import CloudregError

HELD = "it is held where it was"
_OF_THE_FRAME = ("frame", "reference", "crs", "grid_scale")


@dataclass(frozen=True, eq=False)
class HeldTargets:
    ids: Sequence[str] = ()
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    sigmas: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))


@dataclass(frozen=True, eq=False)
class HeldControl:
    """How the survey was tied. Misfits are the control less the survey, by id."""

    record: dict[str, Any]  # as it stands in the file
    residuals: dict[str, np.ndarray]
    checks: dict[str, np.ndarray]
    rejected: dict[str, np.ndarray]
    doubts: list[str]

    @property
    def ids(self) -> set[str]:
        return {*self.residuals, *self.checks, *self.rejected}


@dataclass(frozen=True, eq=False)
class HeldSurvey:
    path: Path
    stations: dict[str, StationRecord]  # the placed ones, by name
    frame: dict[str, Any]  # those keys of the file that describe its frame
    unit: Unit | None
    links: list[dict[str, Any]]  # as they stand in the file
    targets: HeldTargets
    control: HeldControl | None
    by_hand: list[str]  # the stations whose places were chosen by edits
    merged: str | None  # the merged cloud's name, if it lies in the same folder
    scanner: ScannerErrors | None  # those that are taken out

    @property
    def is_local(self) -> bool:
        """Whether it is neither on control nor in a coordinate system."""
        return self.frame.get("frame") != "control" and not self.frame.get("crs")

    def moved(self, matrix: np.ndarray, unit: Unit) -> "HeldSurvey":
        """Its stations as one block under a similarity (4, 4) that leads to this unit.

        The targets are left behind: they are adjusted again, with the control.
        """
        scale = scale_of(matrix)
        steps = np.eye(7)
        steps[:3, :3], steps[3:6, 3:6] = matrix[:3, :3], matrix[:3, :3] / scale
        stations = {
            name: replace(
                own,
                matrix=matrix @ np.asarray(own.matrix),
                covariance=steps @ np.asarray(own.covariance) @ steps.T,
            )
            for name, own in self.stations.items()
        }
        if errors := self.scanner:
            value, sigma = errors.range_offset
            errors = replace(errors, range_offset=(value * scale, sigma * scale))
        stated = unit if unit.is_stated else None
        return replace(self, stations=stations, unit=stated, targets=HeldTargets(), scanner=errors)

    def keeps(self, other: "HeldSurvey") -> bool:
        """Whether each station of the other is among these, from the same file and as it was."""
        return all(
            (own := self.stations.get(name)) is not None
            and own.sha256 == theirs.sha256
            and np.array_equal(np.asarray(own.matrix), np.asarray(theirs.matrix))
            for name, theirs in other.stations.items()
        )


def read_held(path: Path) -> HeldSurvey:
    saved = results.read_saved(path, results.POSES, "poses.json")
    placed = results.placed_stations(path, saved)
    frame = {key: saved[key] for key in _OF_THE_FRAME if saved.get(key) is not None}
    if "control" in saved or saved.get("reference") == "control":  # all that 0.1.0 said of it
        frame |= {"frame": "control", "reference": "control"}
    stations = {name: _record(path, name, own) for name, own in placed.items()}
    unit = unit_named(saved["unit"]) if str(saved.get("unit")) in UNITS else None
    try:
        targets, control = _targets(path, saved), _control(saved.get("control"))
        by_hand = [name for name in stations if name in saved.get("by_hand", ())]
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise CloudregError(f"{path}: its targets or its control are not as they were") from error
    by_hand += [name for name, own in placed.items() if results.BY_EDIT in str(own.get("reason"))]
    merged = saved["merged"] if isinstance(saved.get("merged"), str) else None
    links = results.entries(saved, "links")
    scanner = calibration.errors_in(path, saved)
    return HeldSurvey(
        path, stations, frame, unit, links, targets, control, by_hand, merged, scanner
    )


def _record(path: Path, name: str, entry: dict[str, Any]) -> StationRecord:
    matrix = results.checked_matrix(f"{path}: the pose of {name}", entry["matrix"])
    try:
        covariance = np.array(entry.get("covariance") or np.zeros((7, 7)), float).reshape(7, 7)
        scan, height_scale = int(entry.get("scan") or 0), float(entry.get("height_scale") or 1)
        place = entry.get("viewpoint") and np.asarray_chkfinite(entry["viewpoint"], float).reshape(
            3
        )
    except (TypeError, ValueError, OverflowError) as error:
        raise CloudregError(
            f"{path}: the covariance, the viewpoint or the scan of {name} is wrong"
        ) from error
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
        probability=own if isinstance(own := entry.get("probability"), float) else None,
        viewpoint=place if isinstance(place, np.ndarray) else None,
        columns=text if isinstance(text := entry.get("columns"), str) else None,
        scanner_pose=results.scanner_pose(path, entry),
    )


def _targets(path: Path, saved: dict[str, Any]) -> HeldTargets:
    if "targets" in saved:
        listed = saved["targets"]
        points, sigmas = (
            np.nan_to_num(np.array([own[key] for own in listed], float)).reshape(len(listed), 3)
            for key in ("point", "sigmas")
        )
        return HeldTargets([str(own["id"]) for own in listed], points, sigmas)
    # Version 0.1.0 has them in the list beside it alone.
    beside = path.with_name("points.csv")
    try:
        own = read_point_list(beside) if path.name == "poses.json" and beside.is_file() else None
    except CloudregError:
        own = None
    if own is None or own.ids is None or own.sigmas is None or not np.isfinite(own.points).all():
        return HeldTargets()
    return HeldTargets(own.ids, own.points, np.nan_to_num(own.sigmas))


def _control(record: Any) -> HeldControl | None:
    if not isinstance(record, dict):
        return None
    residuals, checks, rejected = (
        {name: np.array(own, float).reshape(3) for name, own in record.get(key, {}).items()}
        for key in ("residuals", "checks", "rejected")
    )
    return HeldControl(record, residuals, checks, rejected, [*map(str, record.get("doubts", ()))])
