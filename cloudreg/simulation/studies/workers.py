"""Blocks of trials in order, from this machine's threads or from a Dask cluster."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from cloudreg.batch import cluster
from cloudreg.batch.device import devices_named
from cloudreg.simulation.studies.blocks import Job
from cloudreg_kernels.core.batching import cores

Result = TypeVar("Result")
Block = tuple[int, int]  # a first trial and an end


def results(
    work: Callable[[Job, int, int], Result], job: Job, blocks: Iterable[Block], client: Any
) -> Generator[Result, None, None]:
    """Yield the `work` of each block in order.

    Dask gives a lost worker's blocks to another, and a block gives the same result anywhere.
    """
    if client is None:
        devices = devices_named(job.device)
        threads = max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 2
        with ThreadPoolExecutor(threads) as pool:
            yield from _in_order(lambda *b: pool.submit(work, job, *b), blocks, lambda: threads)
        return
    with cluster.failures_explained():
        yield from _in_order(
            lambda *block: cluster.submit(client, work, job, *block),
            blocks,
            lambda: cluster.threads_of(client),
        )


def blocks_of(first: int, end: int, size: int) -> Iterable[Block]:
    return ((start, min(start + size, end)) for start in range(first, end, size))


def block_size(job: Job, client: Any) -> int:
    """The trials in a block, which depend on the device that runs them."""
    if client is None:
        return job.block()
    return cluster.submit(client, Job.block, job).result()


def _in_order(
    submit: Callable[[int, int], Any], blocks: Iterable[Block], threads: Callable[[], int]
) -> Generator[Any, None, None]:
    """Yield the blocks' results in order. Few are submitted ahead, so memory stays bounded."""
    ahead: deque[Any] = deque()
    room = 0
    try:
        for number, block in enumerate(blocks):
            if number % max(room, 1) == 0:  # workers come and go
                room = 2 * max(threads(), 1)
            ahead.append(submit(*block))
            while len(ahead) >= room:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        for future in ahead:
            with contextlib.suppress(Exception):
                future.cancel()
