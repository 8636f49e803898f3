"""The same call from NumPy on each device of this machine, the copies to and from it included."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg.batch.device import all_devices, device_name
from cloudreg.timing.tasks import planted
from cloudreg.timing.timing import alternate

CASES: tuple[tuple[str, int, int, dict[str, Any]], ...] = (
    ("fit", 8, 1_000_000, {}),
    ("fit", 64, 100_000, {}),
    ("refine", 30, 100_000, {"loss": "huber", "loss_scale": 0.02}),
    ("ransac", 100, 20_000, {"threshold": 0.05}),
    ("fit", 100, 1, {}),
)


def row(name: str, moved: Callable[[], np.ndarray], repeats: int) -> list[str]:
    """The times, and how far apart the devices put the same points."""

    def on(device: Any) -> np.ndarray:
        with jax.default_device(device):
            return moved()

    timings = alternate({device_name(x): partial(on, x) for x in all_devices()}, repeats).values()
    gap = np.ptp([own.result for own in timings], axis=0).max()
    return [name, *(f"{own.seconds * 1e3:,.1f} ms" for own in timings), f"{gap:.0e}"]


def solvers(repeats: int) -> Iterator[list[str]]:
    for name, n, batch, options in CASES:
        source, target, _ = planted(rng := np.random.default_rng(0), batch, n)
        if name == "ransac":
            target[:, ::2] = rng.uniform(-5, 5, (batch, n // 2, 3))
        solve = partial(getattr(cloudreg, name), source, target, **options)
        work = f"`{name}`, {batch:,} of {n} points"
        yield row(work, lambda solve=solve: solve().transform.translation, repeats)


def facade(options: Namespace) -> Iterator[list[str]]:
    if found := reference.load(options, "devices"):
        scans = found[0].load(next(x for x in found[1] if x.name == "facade"), options.seed)

        def moved() -> np.ndarray:
            stations = cloudreg.register([scan.points for scan in scans], reference=0).stations
            return np.array([x.transform.apply(own.points[:99]) for x, own in zip(stations, scans)])

        yield row("`register`, the facade", moved, options.repeats)


def run(options: Namespace) -> None:
    header = ["", *map(device_name, all_devices()), "Largest difference"]
    table("from NumPy, in float64", header, [*solvers(options.repeats), *facade(options)])
