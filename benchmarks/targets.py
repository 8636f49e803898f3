"""Finding the targets of simulated field jobs, and the time that it adds to a survey."""

import importlib
import json
from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg.io.cloud import move
from cloudreg.timing.timing import alternate

SEEDS = 3
FEWEST = {"sphere": 50, "checkerboard": 100}  # points, from which a target ought to be found
HALF_BOARD, ON_SURFACE, SAME_TARGET = 0.1, 0.006, 0.03  # metres


class Sighting(NamedTuple):
    kind: str
    is_due: bool  # it has enough points, and is whole
    is_false: bool
    error: float  # NaN if it was not found
    stated: float


def is_due(kind: str, offsets: np.ndarray, radius: float) -> bool:
    """Whether these points, about a true centre and upright, ought to show the target."""
    if kind == "sphere":
        on = np.abs(np.linalg.norm(offsets, axis=1) - radius) < ON_SURFACE
        return bool(on.sum() >= FEWEST[kind])
    near = offsets[np.abs(offsets).max(1) < HALF_BOARD]
    if len(near) < FEWEST[kind]:
        return False
    facing = np.median(np.abs(near[:, :2]), axis=0).argmin()  # the jobs' walls run along x or y
    u, v = near[np.abs(near[:, facing]) < ON_SURFACE][:, [1 - facing, 2]].T
    cells = np.histogram2d(u, v, 4, [[-HALF_BOARD, HALF_BOARD]] * 2)[0]
    return bool(cells.sum() >= FEWEST[kind] and cells.all())


def sightings(scans: Path, out: Path) -> Iterator[Sighting]:
    truth = json.loads((scans / "truth.json").read_text())
    planted = [("sphere", row[:3], row[3]) for row in truth["spheres"]]
    planted += [("checkerboard", row, np.nan) for row in truth["checkerboards"]]
    listed = cloudreg.workflows.targets(sorted(scans.glob("*.laz")), output=out / "targets.csv")
    for name, by_id in listed.stations.items():
        pose, left = np.array(truth["poses"][name]), list(by_id.values())
        points = move(pose, cloudreg.read(scans / f"{name}.laz").points)
        for kind, centre, radius in planted:
            near = points[np.abs(points[:, 0] - centre[0]) < 2 * HALF_BOARD] - centre
            error = stated = np.nan
            for one in left:
                miss = np.linalg.norm(move(pose, one.centre[None]) - centre)
                if one.kind == kind and miss < SAME_TARGET:
                    error, stated = float(miss), float(np.linalg.norm(one.sigmas))
                    left.remove(one)
                    break
            yield Sighting(kind, is_due(kind, near, radius), False, error, stated)
        yield from (Sighting(one.kind, False, True, np.nan, np.nan) for one in left)


def row(kind: str, every: Iterable[Sighting]) -> list[str]:
    own = [one for one in every if one.kind == kind]
    due = np.array([(one.error, one.stated) for one in own if one.is_due])
    errors, stated = due[np.isfinite(due[:, 0])].T
    return [
        kind,
        f"{len(errors)} of {len(due)}",
        f"{np.sqrt(np.mean(errors**2)) * 1e3:.2f} mm",
        f"{np.sqrt(np.mean((errors / stated) ** 2)):.2f}",
        str(sum(one.is_false for one in own)),
    ]


def survey(scans: Path, no_targets: bool) -> None:
    with TemporaryDirectory() as out:  # a new one each time, so that no work is kept
        files = sorted(scans.glob("*.laz"))
        cloudreg.workflows.register(files, output=out, poses_only=True, no_targets=no_targets)


def run(options: Namespace) -> None:
    if not reference.load(options, "targets"):
        return
    every = list[Sighting]()
    with TemporaryDirectory() as out:
        for name in importlib.import_module("jobs").JOBS:
            for seed in range(options.seed, options.seed + SEEDS):
                with reference.job(name, seed, targets=True) as scans:
                    every += sightings(scans, Path(out))
        header = ["Kind", "Found", "RMS error", "Error / stated", "False"]
        table("targets", header, (row(kind, every) for kind in FEWEST))

        with reference.job("offices", options.seed, targets=True) as scans:
            calls = {str(plain): partial(survey, scans, plain) for plain in (False, True)}
            ours, plain = (own.seconds for own in alternate(calls, options.repeats).values())
    header = ["With the search", "With `--no-targets`", "Ratio"]
    table("the offices", header, [[f"{ours:.1f} s", f"{plain:.1f} s", f"{ours / plain:.2f}"]])
