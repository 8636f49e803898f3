"""`cloudreg demo`: a simulated site, scanned, registered, and compared with the truth."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cloudreg.io.cloud import move
from cloudreg.io.formats import read
from cloudreg.io.outputs.folder import ResultFolder
from cloudreg.io.outputs.gate import Gate
from cloudreg.outcomes import Placement
from cloudreg.registration.work import Progress
from cloudreg.simulation.sites.demo import (
    RESULTS,
    TARGETS,
    pose_error,
    station_paths,
    write_stations,
)
from cloudreg.workflows.registering.command import register
from cloudreg.workflows.registering.outputs import text_paths
from cloudreg.workflows.registering.saving import SavedSurvey


class TrueError(NamedTuple):
    station: Placement
    file: Path
    points: int
    degrees: float
    shift: float  # RMS over the points, in metres


class Demonstration(NamedTuple):
    files: list[Path]
    survey: SavedSurvey
    errors: list[TrueError]  # of the placed stations other than the reference
    target_errors: np.ndarray  # the distance of each adjusted target from the nearest true one


def demo(
    folder: Path, *, progress: Progress | None = None, overwrite: bool = False
) -> Demonstration:
    """Write the stations into the folder, and their results into a folder within it."""
    results = folder / RESULTS
    outputs = [*text_paths(results), *(results / path.name for path in station_paths(folder))]
    ResultFolder(results, "register", Gate([], overwrite)).check(outputs)
    truths = write_stations(folder, overwrite)
    survey = register(
        truths,
        output=results,
        reference=0,
        unit="m",
        tolerance="3mm",
        progress=progress,
        overwrite=overwrite,
    )
    errors, first = [], next(iter(truths.values()))
    for station, (file, truth) in zip(survey.stations, truths.items()):
        if station.placed and station.name != survey.reference:
            points = read(file).points
            degrees, shift = pose_error(
                station.transform.matrix, np.linalg.solve(first, truth), points
            )
            errors.append(TrueError(station, file, len(points), degrees, shift))
    found = move(first, survey.targets.points) if survey.targets else np.empty((0, 3))
    misses = np.linalg.norm(found[:, None] - TARGETS, axis=-1).min(1)
    return Demonstration(list(truths), survey, errors, misses)
