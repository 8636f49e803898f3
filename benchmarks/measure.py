"""Timing on a noisy machine, planted transforms, and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg import Similarity


@dataclass
class Timing:
    result: Any
    first: float  # seconds for the first call, which compiles
    rounds: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    @property
    def compiling(self) -> float:
        return max(self.first - self.seconds, 0)


def alternate(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """Call each once untimed, and then all in turn, so that a slow spell falls on all alike."""
    timings = {name: Timing(*timed(call)) for name, call in calls.items()}
    for _ in range(repeats):
        for name, call in calls.items():
            time.sleep(0.1)  # lets the last contestant's threads stop spinning
            timings[name].rounds.append(timed(call)[1])
    return timings


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def planted(
    rng: np.random.Generator, batch: int, n: int
) -> tuple[np.ndarray, np.ndarray, Similarity]:
    """Points in a 10 m cube, their images with 1 cm of noise, and transforms of scale 0.5 to 2."""
    source = rng.uniform(-5, 5, (batch, n, 3))
    rotation = Rotation.from_quat(rng.normal(size=(batch, 4))).as_matrix()
    truth = Similarity(rng.uniform(0.5, 2, batch), rotation, rng.normal(0, 10, (batch, 3)))
    return source, truth.apply(source) + rng.normal(0, 0.01, source.shape), truth


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
