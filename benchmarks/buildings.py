"""Whole simulated field jobs with exact truth, through the command line."""

import importlib
from argparse import Namespace
from pathlib import Path
from types import ModuleType

from benchmarks import reference
from benchmarks.processes import COMMAND, Finished, measured
from benchmarks.tables import table

LARGE = 10  # rooms on each side of the corridor: 50 stations


def registered(scans: Path, out: Path) -> Finished:
    """Run the command on a job's files, for poses and the report."""
    files = sorted(scans.glob("*.laz"))
    return measured(COMMAND, "register", *files, "-o", out, "--poses-only")


def row(jobs: ModuleType, name: str, seed: int, *size: int) -> list[str]:
    with reference.job(name, seed, *size, step=0.2) as scans:
        done = registered(scans, out := scans / "out")
        *counts, error = jobs.judge(scans, out / "poses.json").values()
        found = out / "points.csv"  # these jobs have no targets
        false = len(found.read_text().splitlines()) - 1 if found.exists() else 0
    figures = [sum(counts), *counts, false, done.status]
    costs = f"{error:.2f} mm", f"{done.seconds:.0f} s", f"{done.gigabytes:.1f} GB"
    return [name, *map(str, figures), *costs]


def run(options: Namespace) -> None:
    if reference.load(options, "buildings"):
        jobs = importlib.import_module("jobs")
        cases = [*((name,) for name in jobs.JOBS), ("offices", LARGE)]
        header = ["Job", "Stations", "Right", "Wrong", "Left out", "False targets", "Exit"]
        rows = (row(jobs, name, options.seed, *size) for name, *size in cases)
        title = f"register, with no options, at seed {options.seed}"
        table(title, [*header, "Largest error", "Time", "Memory"], rows)
