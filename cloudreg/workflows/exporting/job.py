"""What a `poses.json` and the options ask to be delivered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.batch.device import alone
from cloudreg.delivery.stations import Placed
from cloudreg.io import formats, systems
from cloudreg.io.cloud import Source
from cloudreg.io.converting import Part
from cloudreg.io.motion import Motion
from cloudreg.io.names import listing
from cloudreg.io.outputs.folder import is_incomplete
from cloudreg.io.outputs.gate import Gate
from cloudreg.io.saved import results
from cloudreg.io.saved.held import read_held
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.systems import SystemChoice
from cloudreg.io.units import Unit
from cloudreg.registration.station.reading.scan import open_scan
from cloudreg.workflows.registering.earlier import Earlier
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class Job:
    wanted: list[Placed]
    every: list[Placed]  # with the other stations whose scans are there
    unit: Unit
    system: SystemChoice
    gate: Gate
    notes: list[str]


def job_of(
    path: Path, names: Sequence[str], on_grid: bool, needs_scanners: bool, overwrite: bool
) -> Job:
    saved, survey = results.read_saved(path, results.POSES, "poses.json"), read_held(path)
    entries = {
        str(own.get("name")): (k, own) for k, own in enumerate(results.entries(saved, "stations"))
    }
    for name in names:
        if name not in survey.stations:
            cause = "is not placed" if name in entries else "is no station"
            raise CloudregError(
                f"{path}: {name} {cause}; choose from {listing([*survey.stations])}"
            )
    if not survey.stations or "redundancy" in saved:
        raise CloudregError(f"{path}: places no scan; export takes the result of register")
    earlier, grid = Earlier(survey, Gate()), _onto_grid(path, saved) if on_grid else np.eye(4)
    moved, stations = {own.resolve() for own in earlier.files}, {}
    for name, record in survey.stations.items():
        if file := earlier.scan_of(record, [path, Path.cwd() / path.name], moved):
            motion = record.motion(survey.scanner)
            motion = replace(motion, matrix=grid @ motion.matrix)
            stations[name] = _placed(file, record, *entries[name], motion, needs_scanners)
        elif name in names or not names:
            raise CloudregError(
                f"{path}: the scan of {name}, {record.file}, is not found or has changed; put it "
                "back, or beside this file, or choose the others with --station"
            )

    unit, system = survey.unit or Unit(), systems.system_named(str(saved.get("crs") or ""))
    choice = SystemChoice(
        system, False, "taken from the poses", unit.metres if survey.unit else None
    )
    inputs = [path, *(own.part.source.path for own in stations.values())]
    wanted = [own for name, own in stations.items() if name in names or not names]
    notes = _notes(path, saved, [name for name in entries if name not in survey.stations])
    if saved.get("grid_scale") and not on_grid:
        notes.append("it has its true size, and is on the grid only at the control's centroid")
    return Job(wanted, [*stations.values()], unit, choice, Gate(inputs, overwrite), notes)


def _placed(
    file: Path,
    record: StationRecord,
    number: int,
    entry: dict[str, Any],
    motion: Motion,
    needs_scanner: bool,
) -> Placed:
    count = len(formats.stored_poses(file))
    if record.scan not in range(count):
        raise CloudregError(f"{file}: has no scan {record.scan}, which {record.name} should be")
    source = Source(file, record.scan if count > 1 else None, record.columns)
    place = record.viewpoint
    if needs_scanner and "viewpoint" not in entry:  # as in a result of 0.1.0
        scan = alone(lambda: open_scan(record.name, source))
        place = scan.centre if scan.has_viewpoint else None
    scanner = None if place is None else motion.points(place[None])[0]
    return Placed(Part(number, source, motion, record.name), scanner)


def _onto_grid(path: Path, saved: dict[str, Any]) -> np.ndarray:
    """The matrix that gives the plan its projection's scale again."""
    try:
        factor, (x, y) = float(saved["grid_scale"]["factor"]), saved["grid_scale"]["centre"]
        matrix = np.diag([factor, factor, 1, 1])
        matrix[:2, 3] = np.array([x, y], float) * (1 - factor)
    except (KeyError, TypeError, ValueError) as error:
        raise CloudregError(
            f"{path}: has no grid scale, which --on-grid needs; register with --grid-scale"
        ) from error
    return matrix


def _notes(path: Path, saved: dict[str, Any], left_out: list[str]) -> list[str]:
    notes = [f"not placed, and so left out: {listing(left_out)}"] if left_out else []
    notes += ["the survey has doubts, which its report names"] if saved.get("doubts") else []
    return notes + [f"the result in {path.parent} is marked as incomplete"] * is_incomplete(
        path.parent
    )
