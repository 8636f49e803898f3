"""Simulated surveys of 5 and of 50 large stations, from files to files."""

import json
import tempfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import cloudreg
from benchmarks.processes import COMMAND, measured
from benchmarks.tables import table
from cloudreg.io.formats.las import new as las
from cloudreg.simulation.sites import scanner, site
from cloudreg.simulation.sites.demo import pose_error
from cloudreg.timing.timing import timed
from cloudreg_kernels.core.batching import cores

POINTS, FEW, GRID = 1_000_000, 5, (10, 5)
_STEP = 0.15  # degrees; more than enough beams return


def write_station(folder: Path, seed: int, index: int) -> tuple[Path, np.ndarray]:
    solids, places = site.district(np.random.default_rng(seed), *GRID)
    rng = np.random.default_rng([seed, index])
    pose, path = scanner.set_up(*places[index], rng), folder / f"s{index:02}.laz"
    points = scanner.scan(solids, pose, rng, _STEP)
    las.write_points(path, points[np.sort(rng.choice(len(points), POINTS, False))], 1e-4)
    return path, pose


def register(paths: list[Path], out: Path) -> float:
    """Run the program, and return its peak memory in GB."""
    return measured(COMMAND, "register", *paths, "-o", out).gigabytes


def worst_error(out: Path, truths: dict[Path, np.ndarray]) -> tuple[int, float]:
    """How many stations are placed, and the largest RMS error among them."""
    saved = json.loads((out / "poses.json").read_text())
    frame = next(pose for path, pose in truths.items() if path.stem == saved["reference"])
    errors = [
        pose_error(np.array(s["matrix"]), np.linalg.solve(frame, truths[path]), points)[1]
        for s in saved["stations"]
        if s["placed"]
        for path in truths
        if path.stem == s["name"]
        for points in [cloudreg.read(path).points]
    ]
    return len(errors), max(errors)


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(options.seed)
        with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
            write = partial(write_station, folder, options.seed)
            truths = dict(pool.map(write, range(GRID[0] * GRID[1])))
        paths = list(truths)
        few = [paths[index] for index in (0, 1, 2, GRID[1], GRID[1] + 1)][:FEW]
        few, many = ([some[i] for i in rng.permutation(len(some))] for some in (few, paths))
        register(few, folder / "warm")  # fills the program's cache of compiled kernels
        runs = [
            (len(some), *timed(partial(register, some, out)), *worst_error(out, truths))
            for number, some in enumerate((few, many, few))
            for out in [folder / f"out{number}"]
        ]
    unit = (runs[0][2] + runs[2][2]) / 2
    rows = (
        [
            f"{n}",
            f"{placed}",
            f"{error * 1e3:.2f} mm",
            f"{gb:.2f} GB",
            f"{s:.0f} s",
            f"{s / unit:.1f}",
        ]
        for n, gb, s, placed, error in runs
    )
    header = ["Stations", "Placed", "Largest error", "Peak memory", "Time", "Ratio"]
    table("cloudreg register, on LAZ stations of a million points", header, rows)
