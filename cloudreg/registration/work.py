"""A survey's jobs side by side, on this machine or a cluster, with progress and results kept.

Only a job that goes through `run`, `remembered` or `kept` may read a station's large arrays. It
must be a module's function, since it may be sent to a worker.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from cloudreg.batch import blas, cluster
from cloudreg.batch.device import alone, each_in_float64
from cloudreg.io.saved.store import Store
from cloudreg.registration.bulk import Record, at_hand, with_bulk
from cloudreg.registration.remote import Workers
from cloudreg.registration.shelf import Shelf
from cloudreg_kernels.core.batching import cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # the stage, its items done, and all its items

_MOST_AT_ONCE = 8  # each may hold a chunk of a file
_WORTH_THREADS = 8  # short jobs
_MOST_SENT = 256  # jobs under way on a cluster


def _silent(stage: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Work:
    progress: Progress = _silent
    store: Store | None = None
    shelf: Shelf = field(default_factory=Shelf)
    workers: Workers | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A job that was sent to a worker does its own work there."""
        return Work, ()

    def on(self, client: Any, device: str | None = None) -> "Work":
        """The same work on that Dask cluster, if there is one. It waits for a first worker."""
        if client is None:
            return self
        cluster.check_cluster(client)
        return replace(self, workers=Workers(client, device))

    @property
    def here(self) -> "Work":
        """The same work, in this process."""
        return replace(self, workers=None)

    def run(self, job: Callable[..., Result], *arguments: Any) -> Result:
        return self.workers.run(job, arguments) if self.workers else job(*arguments)

    def remembered(self, job: Callable[..., Result], *arguments: Any, also: Any = None) -> Result:
        """The job's result, from the store if that has it.

        Args:
            also: What the result depends on besides the arguments' fingerprints and values.
        """
        if self.store is None:
            return self.run(job, *arguments)
        inputs = [job.__module__, job.__qualname__, *arguments, also]
        return self.store.remembered(inputs, lambda: self.run(job, *arguments))

    def kept(self, job: Callable[..., Record], *arguments: Any, known_by: Any) -> Record:
        """The job's record, with its large arrays on the shelf or on a worker.

        Args:
            known_by: All that the record depends on, for the store.
        """
        if self.workers:
            return self.workers.keep(job, arguments)
        inputs = [job.__module__, job.__qualname__, known_by]
        found = self.store.recalled(inputs) if self.store else []
        whole = found[0] if found else job(*arguments)
        record = with_bulk(whole, lambda _, bulk: self.shelf.put(bulk.value))
        if self.store and not found:
            self.store.keep_later(inputs, lambda: at_hand(record))
        return record

    def quietly(self, job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The same as `each` for a short round, which shows no progress."""
        if len(items) < _WORTH_THREADS and not self.workers:
            return alone(lambda: [*map(job, items)])
        return replace(self, progress=_silent).each("", job, items)

    def each(
        self, stage: str, job: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """The job for every item, in this process's threads."""
        done, lock = 0, threading.Lock()

        def counted(item: Item) -> Result:
            nonlocal done
            result = job(item)
            with lock:
                done += 1
                self.progress(stage, done, len(items))
            return result

        if not len(items):
            return []
        self.progress(stage, 0, len(items))
        threads = min(cores(), _MOST_AT_ONCE)
        if self.workers:  # those threads only wait
            with cluster.failures_explained():
                threads = min(2 * cluster.threads_of(self.workers.client) + 2, _MOST_SENT)
        with blas.single_threaded():
            return each_in_float64(counted, items, threads)
