"""Whole simulated field jobs with exact truth, through the command line."""

import importlib
import os
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np

from benchmarks import reference
from benchmarks.tables import table

LARGE = 10  # rooms on each side of the corridor: 50 stations


def row(jobs: ModuleType, name: str, seed: int, *size: int) -> list[str]:
    rng = np.random.default_rng(seed)
    with TemporaryDirectory() as place:
        scans, out = Path(place, "scans"), Path(place, "out")
        jobs.write(jobs.JOBS[name](rng, *size), scans, rng)
        files = sorted(scans.glob("*.laz"))
        command = [sys.executable, "-m", "cloudreg", "register", *files, "-o", out, "--poses-only"]
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        *counts, error = jobs.judge(scans, out / "poses.json").values()
    figures = [len(files), *counts, os.waitstatus_to_exitcode(status)]
    costs = f"{error:.2f} mm", f"{seconds:.0f} s", f"{usage.ru_maxrss * 1024 / 1e9:.1f} GB"
    return [name, *map(str, figures), *costs]


def run(options: Namespace) -> None:
    if reference.load(options, "buildings"):
        jobs = importlib.import_module("jobs")
        cases = [*((name,) for name in jobs.JOBS), ("offices", LARGE)]
        header = ["Job", "Stations", "Right", "Wrong", "Left out", "Exit", "Largest error"]
        rows = (row(jobs, name, options.seed, *size) for name, *size in cases)
        table(
            f"register, with no options, at seed {options.seed}", [*header, "Time", "Memory"], rows
        )
