"""Timing on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


@dataclass
class Timing:
    result: Any
    first: float  # seconds for the first call, which compiles
    rounds: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    @property
    def spread(self) -> float:
        return (max(self.rounds) - min(self.rounds)) / self.seconds

    @property
    def compiling(self) -> float:
        return max(self.first - self.seconds, 0)


def alternate(
    calls: dict[str, Callable[[], Any]], repeats: int, least: float = 0.0
) -> dict[str, Timing]:
    """Call each once untimed, and then all in turn, so that a slow spell falls on all alike.

    Args:
        least: Seconds for which a short call is repeated in each round, which gives their mean.
    """
    timings = {name: Timing(*timed(call)) for name, call in calls.items()}
    for _ in range(repeats):
        for name, call in calls.items():
            time.sleep(0.1)  # lets the last contestant's threads stop spinning
            times = [timed(call)[1]]
            while sum(times) < least:
                times.append(timed(call)[1])
            timings[name].rounds.append(statistics.fmean(times))
    return timings


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


@contextmanager
def compiling_anew() -> Iterator[None]:
    """Set JAX's cache on disk aside, so that a first call includes its compiling."""

    def use_cache(is_used: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", is_used)
        compilation_cache.reset_cache()  # JAX otherwise reads that flag only once

    before = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    use_cache(False)
    try:
        yield
    finally:
        use_cache(before)
