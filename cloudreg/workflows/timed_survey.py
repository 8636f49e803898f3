"""The survey that `cloudreg bench` times: a simulated floor of offices, from files to a report."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import laspy
import numpy as np

from cloudreg.batch.device import device_name
from cloudreg.io.formats.las import new as las
from cloudreg.registration.work import Progress
from cloudreg.simulation.sites import scanner
from cloudreg.simulation.sites.building import like_rooms
from cloudreg.simulation.sites.demo import pose_error
from cloudreg.timing.suite import SurveyRow
from cloudreg.timing.timing import alternate
from cloudreg.workflows.registering.command import register

ROOMS, STEP = 3, 0.25  # three stations to a room; degrees between the beams


@dataclass(frozen=True, eq=False)
class _Station:
    path: Path
    pose: np.ndarray
    count: int
    some: np.ndarray  # of its points


def timed_survey(devices: Sequence[Any], repeats: int, progress: Progress) -> list[SurveyRow]:
    """`register` on each device, beside a plain reading of its files."""
    with TemporaryDirectory() as name:
        stations, rows = list(_written(Path(name), progress)), []
        for done, device in enumerate(devices):
            progress("survey", done, len(devices))
            rows.append(_row(stations, device, repeats))
    return rows


def _written(folder: Path, progress: Progress) -> Iterator[_Station]:
    rng = np.random.default_rng(0)
    building = like_rooms(rng, ROOMS, pieces=4)
    places = np.hstack([building.in_corridor, building.in_doorways, building.in_rooms])
    for number, (x, y) in enumerate(places.reshape(-1, 2)):
        progress("scanning a simulated building", number, 3 * ROOMS)
        path, pose = folder / f"s{number}.laz", scanner.set_up(x, y, rng)
        cloud = scanner.scan_with_intensity(building.site, pose, rng, STEP)
        las.write_points(path, cloud.points, 1e-4, cloud.intensity)
        yield _Station(path, pose, len(cloud.points), cloud.points[::100].copy())


def _row(stations: Sequence[_Station], device: Any, repeats: int) -> SurveyRow:
    paths, name = [station.path for station in stations], device_name(device)
    # A new folder each time, since a survey finds its own work again in an old one.
    folders = (paths[0].parent / f"{device.platform}{device.id}-{k}" for k in itertools.count())
    calls = {
        "ours": lambda: register(
            paths, output=next(folders), reference=0, poses_only=True, device=name
        ),
        "laspy": lambda: sum(len(laspy.read(path)) for path in paths),
    }
    ours, theirs = alternate(calls, repeats).values()
    errors = [
        pose_error(found.transform.matrix, np.linalg.solve(stations[0].pose, own.pose), own.some)[1]
        for found, own in zip(ours.result.stations, stations)
        if found.placed
    ]
    return SurveyRow(
        device=name,
        kind=device.device_kind,
        stations=len(stations),
        points=sum(station.count for station in stations),
        seconds=ours.seconds,
        read_seconds=theirs.seconds,
        compile_seconds=ours.compiling,
        placed=len(errors),
        error=max(errors),
        spread=ours.spread,
    )
