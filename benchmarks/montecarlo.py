"""`simulate` beside a vectorised NumPy study, and its memory as the trials grow."""

from argparse import Namespace

import numpy as np

import cloudreg
from benchmarks.processes import measured
from benchmarks.tables import table
from cloudreg.timing import baselines
from cloudreg.timing.tasks import covariance_error
from cloudreg.timing.timing import alternate

SIZES = ((8, 1_000_000, 100_000), (1000, 50_000, 10_000))  # points, our trials, NumPy's
ALONE = """
import sys, time, numpy as np, cloudreg
points, start = np.random.default_rng(0).uniform(-5, 5, (8, 3)), time.perf_counter()
cloudreg.simulate(points, 0.002, trials=int(sys.argv[1]))
print(time.perf_counter() - start)
"""


def speed(n: int, trials: int, fewer: int, repeats: int) -> list[str]:
    points = np.random.default_rng(0).uniform(-5, 5, (n, 3))
    calls = {
        "NumPy": lambda: baselines.study(points, 0.002, fewer),
        "ours": lambda: cloudreg.simulate(points, 0.002, trials=trials),
    }
    theirs, ours = alternate(calls, repeats).values()
    rates, study = (fewer / theirs.seconds, trials / ours.seconds), ours.result
    return [
        *(f"{value:,.0f}" for value in (n, trials, *rates)),
        f"**{rates[1] / rates[0]:.1f}**",
        f"{covariance_error(study.covariance, study.predicted_covariance):.4f}",
        f"{study.coverage:.2%}",
        f"{ours.compiling:.1f} s",
    ]


def memory(trials: int) -> list[str]:
    done = measured(ALONE, trials)
    return [f"{trials:,}", f"{float(done.printed[0]):.0f} s", f"{done.gigabytes * 1000:.0f} MB"]


def run(options: Namespace) -> None:
    header = ["Points", "Trials", "NumPy", "Ours", "Ratio", "Covariance less theory", "Coverage"]
    rows = (speed(*size, options.repeats) for size in SIZES)
    table("montecarlo: trials a second", [*header, "Compiling"], rows)
    table(
        "montecarlo: a process of its own",
        ["Trials", "Time", "Peak memory"],
        map(memory, (10**7, 10**8)),
    )
