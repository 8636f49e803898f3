"""`refine` and `fit_conformal` beside batched NumPy, and the first call of each solver."""

import statistics
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np

import cloudreg
from benchmarks.tables import table
from cloudreg.timing import baselines
from cloudreg.timing.suite import measure
from cloudreg.timing.tasks import TASKS, planted
from cloudreg.timing.timing import alternate, timed

SOLVERS = ("fit", "ransac", "refine", "conformal")


def under_jit(repeats: int) -> Iterator[list[str]]:
    for name in ("refine", "conformal"):
        batch = TASKS[name].batches[-1]
        [row] = measure([name], [batch], ["float64"], jax.devices()[:1], repeats, lambda *_: None)
        speeds = row.numpy_per_second, row.per_second
        yield _row(f"`{name}`, `jit`", *(1 / x for x in speeds), row.numpy_error, row.error)


def from_numpy(blunders: int, repeats: int) -> list[str]:
    """The whole call, with its covariances and residuals."""
    rng = np.random.default_rng(0)
    source, target, truth = planted(rng, 5000, 30)
    target[:, :blunders] += rng.normal(0, 1, (len(target), blunders, 3))
    calls = {
        "NumPy": lambda: baselines.huber(source, target, 0.02),
        "ours": lambda: cloudreg.refine(source, target, loss="huber", loss_scale=0.02).transform,
    }
    both = alternate(calls, repeats).values()
    gaps = (np.linalg.norm(x.result.apply(source) - truth.apply(source), axis=2) for x in both)
    seconds = (timing.seconds / len(source) for timing in both)
    return _row(f"`refine`, NumPy, {blunders} blunders", *seconds, *map(np.median, gaps))


def _row(name: str, theirs: float, ours: float, *errors: float) -> list[str]:
    times = (f"{seconds * 1e6:.1f}" for seconds in (theirs, ours))
    return [name, *times, f"**{theirs / ours:.1f}**", *(f"{x * 1e3:.2f} mm" for x in errors)]


def first_calls(repeats: int) -> list[list[str]]:
    """Each in a process of its own, so that none finds what another traced."""

    def once(name: str) -> float:
        command = [sys.executable, "-m", "benchmarks.solvers", name]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)

    rounds = [[once(name) for name in SOLVERS] for _ in range(repeats)]
    times = [statistics.median(column) for column in zip(*rounds)]
    return [[f"{x:.1f} s" for x in times], [f"**{x / times[0]:.1f}**" for x in times]]


def run(options: Namespace) -> None:
    header = ["", "NumPy", "Ours", "Ratio", "Error, NumPy", "Error, ours"]
    rows = [*under_jit(options.repeats), *(from_numpy(k, options.repeats) for k in (0, 3))]
    table("solvers: microseconds a problem", header, rows)
    table(
        "the first call, and its ratio to that of fit", list(SOLVERS), first_calls(options.repeats)
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    task = TASKS[sys.argv[1]]
    print(timed(task.contest(task.shapes[0], task.batches[0], "float64", jax.devices()[0]).ours)[1])
