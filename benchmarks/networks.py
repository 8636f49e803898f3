"""`adjust` on a grid of stations: time and memory as it grows."""

import subprocess
import sys
from argparse import Namespace
from functools import partial

import numpy as np

import cloudreg
from benchmarks.tables import table
from cloudreg.simulation.sites.targets import grid, observed
from cloudreg.timing.timing import alternate

SHAPES = ((10, 10), (32, 32))
ALONE = """
import re
from benchmarks.networks import call
call({})()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def call(shape: tuple[int, int]) -> partial:
    rng = np.random.default_rng(0)
    return partial(cloudreg.adjust, observed(*grid(*shape, rng), 0.001, rng)[0], sigma=0.001)


def run(options: Namespace) -> None:
    timings = alternate({str(shape): call(shape) for shape in SHAPES}, options.repeats)
    rows, first = [], next(iter(timings.values()))
    for shape, timing in timings.items():
        alone = subprocess.run(
            [sys.executable, "-c", ALONE.format(shape)], stdout=subprocess.PIPE, check=True
        )
        network = timing.result
        counts = (
            sum(s.placed for s in network.stations),
            len(network.ids),
            len(network.observations),
        )
        memory, ratio = int(alone.stdout) * 1024 / 1e9, timing.seconds / first.seconds
        figures = (
            f"{network.sigma0:.3f}",
            f"{memory:.2f} GB",
            f"{timing.seconds:.2f} s",
            f"{ratio:.1f}",
        )
        rows.append([*(f"{count:,}" for count in counts), *figures])
    header = [
        "Stations placed",
        "Targets",
        "Observations",
        "sigma0",
        "Peak memory",
        "Time",
        "Ratio",
    ]
    table("networks", header, rows)
