"""The simulated offices with ten times the points, and with four times the stations."""

import importlib
from argparse import Namespace
from collections.abc import Iterator
from types import ModuleType

from benchmarks import reference
from benchmarks.buildings import registered
from benchmarks.tables import table

# Rooms on each side of the corridor, and degrees between the beams. Each pair is one comparison.
PAIRS = (((3, 0.15), (3, 0.047)), ((10, 0.3), (40, 0.3)))


def rows(jobs: ModuleType, seed: int) -> Iterator[list[str]]:
    for pair in PAIRS:
        first = None
        for size, step in pair:
            with reference.job("offices", seed, size, step=step) as scans:
                if first is None:  # or compiling would lengthen the time that the ratio is to
                    registered(scans, scans / "compiling")
                done = registered(scans, scans / "out")
                *counts, error = jobs.judge(scans, scans / "out" / "poses.json").values()
            first = first or done
            yield [
                f"{5 * size}",
                f"{step}°",
                *map(str, counts),
                f"{error:.2f} mm",
                f"{done.seconds:.0f} s",
                f"**{done.seconds / first.seconds:.1f}**",
                f"{done.gigabytes:.2f} GB",
                f"**{done.gigabytes / first.gigabytes:.2f}**",
            ]


def run(options: Namespace) -> None:
    if reference.load(options, "scale"):
        header = ["Stations", "Step", "Right", "Wrong", "Left out", "Largest error"]
        header += ["Time", "Ratio", "Memory", "Ratio"]
        table(
            "register, as the job grows",
            header,
            rows(importlib.import_module("jobs"), options.seed),
        )
