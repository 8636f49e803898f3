"""`adjust` on a grid of stations: time and memory as it grows."""

from argparse import Namespace
from functools import partial

import numpy as np

import cloudreg
from benchmarks.processes import measured
from benchmarks.tables import table
from cloudreg.simulation.sites.targets import grid, observed
from cloudreg.timing.timing import alternate

SHAPES = ((10, 10), (32, 32))
ALONE = "from benchmarks.networks import call; call({})()"


def call(shape: tuple[int, int]) -> partial:
    rng = np.random.default_rng(0)
    return partial(cloudreg.adjust, observed(*grid(*shape, rng), 0.001, rng)[0], sigma=0.001)


def run(options: Namespace) -> None:
    timings = alternate({str(shape): call(shape) for shape in SHAPES}, options.repeats)
    rows, first = [], next(iter(timings.values()))
    for shape, timing in timings.items():
        network = timing.result
        counts = (
            sum(s.placed for s in network.stations),
            len(network.ids),
            len(network.observations),
        )
        memory, ratio = measured(ALONE.format(shape)).gigabytes, timing.seconds / first.seconds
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
