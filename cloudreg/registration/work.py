"""Stations and pairs side by side on the cores, with a word on progress and results kept."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from cloudreg.batch.device import each_in_float64, feeding_threads
from cloudreg.io.saved.store import Store

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # the stage, its items done, and all its items

_MOST_AT_ONCE = 8  # each may hold a chunk of a file


@dataclass(frozen=True)
class Work:
    progress: Progress = lambda stage, done, total: None
    store: Store | None = None

    def remembered(self, job: Callable[..., Result], *arguments: Any, also: Any = None) -> Result:
        """The job's result, from the store if that has it.

        Args:
            also: What the result depends on besides the arguments' fingerprints and values.
        """
        if self.store is None:
            return job(*arguments)
        inputs = [job.__module__, job.__qualname__, *arguments, also]
        return self.store.remembered(inputs, lambda: job(*arguments))

    def each(
        self, stage: str, job: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        done, lock = 0, threading.Lock()

        def counted(item: Item) -> Result:
            nonlocal done
            result = job(item)
            with lock:
                done += 1
                self.progress(stage, done, len(items))
            return result

        if len(items):
            self.progress(stage, 0, len(items))
        return each_in_float64(counted, items, min(feeding_threads(), _MOST_AT_ONCE))

    def alone(self, job: Callable[[], Result]) -> Result:
        """Run one job that calls kernels many times, in one thread that is set up for them."""
        found: list[Result] = []
        each_in_float64(lambda _: found.append(job()), [None])
        return found[0]
