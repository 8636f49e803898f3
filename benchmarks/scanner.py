"""The scanner's own errors in simulated jobs: found, taken out, covered, and not made up."""

import importlib
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks import reference
from benchmarks.tables import table
from cloudreg import workflows
from cloudreg.io.scanner import NAMES

JOBS, PLANTED = ("house", "offices"), (2, 30, 40, 25)  # millimetres and seconds
SEEDS, CLEAN_SEEDS = 3, 10


def registered(scans: Path, calibrate: bool) -> tuple[workflows.SavedSurvey, np.ndarray]:
    """The survey, and each station's error and stated precision (n, 2), but for the reference."""
    files = sorted(scans.glob("*.laz"))
    survey = workflows.register(files, output=scans / "out", poses_only=True, calibrate=calibrate)
    placed = [own for own in survey.stations if own.placed]
    matrices = {own.name: np.asarray(own.transform.matrix) for own in placed}
    errors = importlib.import_module("jobs").errors(scans, matrices)
    return survey, np.array(
        [(errors[x.name], x.position_sigma) for x in placed if x.position_sigma]
    )


def is_named(survey: workflows.SavedSurvey) -> bool:
    return any("out of calibration" in remark for remark in survey.remarks)


def row(name: str, first: int) -> list[str]:
    misses, worst, ratios, named, alarms = [], [], [], 0, 0
    for seed in range(first, first + SEEDS):
        with reference.job(name, seed, errors=PLANTED) as scans:
            (plain, before), (done, after) = (registered(scans, x) for x in (False, True))
        found = np.array([getattr(done.scanner, own)[0] for own in NAMES]) * [1000, 1, 1, 1]
        misses.append(np.abs(found - PLANTED))
        worst.append([before[:, 0].max(), after[:, 0].max()])
        ratios.append(np.divide(*before.T).max())
        named += is_named(plain)
    for seed in range(first, first + CLEAN_SEEDS):
        with reference.job(name, seed) as scans:
            alarms += is_named(registered(scans, False)[0])
    most, (left_in, taken_out) = np.max(misses, 0), 1000 * np.max(worst, 0)
    return [
        name,
        f"{most[0]:.2f} mm, {most[1:].max():.1f} s",
        f"{taken_out:.2f} mm",
        f"{left_in:.1f} mm",
        f"{max(ratios):.1f}",
        f"{named} of {SEEDS}",
        f"{alarms} of {CLEAN_SEEDS}",
    ]


def run(options: Namespace) -> None:
    if reference.load(options, "scanner"):
        header = ["Job", "Estimates off by", "Stations, calibrated", "Not calibrated"]
        header += ["Error / stated", "Named", "False alarms"]
        table("scanner", header, (row(name, options.seed) for name in JOBS))
