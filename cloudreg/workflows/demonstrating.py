"""`cloudreg demo`: a simulated site, scanned, registered, and compared with the truth."""

from pathlib import Path
from typing import NamedTuple

from cloudreg.io.formats import read
from cloudreg.outcomes import Placement
from cloudreg.registration.work import Progress
from cloudreg.simulation.sites.demo import RESULTS, pose_error, write_stations
from cloudreg.workflows.registering import SavedSurvey, register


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


def demo(folder: Path, *, progress: Progress | None = None) -> Demonstration:
    """Write the stations into the folder, and their results into a folder within it."""
    truths = write_stations(folder)
    survey = register(truths, output=folder / RESULTS, reference=0, progress=progress)
    errors = []
    for station, (file, truth) in zip(survey.stations, truths.items()):
        if station.placed and station.name != survey.reference:
            points = read(file).points
            degrees, shift = pose_error(station.transform.matrix, truth, points)
            errors.append(TrueError(station, file, len(points), degrees, shift))
    return Demonstration(list(truths), survey, errors)
