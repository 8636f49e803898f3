"""Every method of `fit` on the same problems: its accuracy, its refusals and its time."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np

import cloudreg
from benchmarks.tables import table
from cloudreg.timing.tasks import planted
from cloudreg.timing.timing import alternate
from cloudreg_kernels.classical.methods import THREE_POINT
from cloudreg_kernels.closed_form.fitting import METHODS

BATCH = 16_384


def rows(n: int, methods: list[str], repeats: int) -> Iterator[list[str]]:
    source, target, truth = planted(np.random.default_rng(0), BATCH, n)
    calls = {name: partial(cloudreg.fit, source, target, method=name) for name in methods}
    for name, timing in alternate(calls, repeats).items():
        exact, noisy = cloudreg.fit(source, truth.apply(source), method=name), timing.result
        gap = np.linalg.norm(noisy.transform.rotation - truth.rotation, axis=(1, 2)) / 2**0.5
        yield [
            f"`{name}`",
            str(n),
            f"{np.nanmax(np.abs(exact.transform.matrix - truth.matrix)):.0e}",
            f"{np.degrees(np.nanmedian(gap)):.4f}°",
            f"{np.nanmedian(noisy.rmse) * 1e3:.2f}",
            f"{np.mean(exact.status != 0):.1%}, {np.mean(noisy.status != 0):.1%}",
            f"{timing.seconds / BATCH * 1e6:.1f}",
        ]


def run(options: Namespace) -> None:
    header = ["Method", "Points", "Exact data, largest error", "Rotation, median error"]
    header += ["Median `rmse`, mm", "Refused: exact, noisy", "Microseconds"]
    general = [name for name in METHODS if name not in THREE_POINT]
    groups = (8, general), (3, ["horn", *THREE_POINT])
    table("methods", header, (r for group in groups for r in rows(*group, options.repeats)))
