"""Blocks of trials in order, from this machine's threads or from a Dask cluster."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from cloudreg.batch import cluster
from cloudreg.batch.device import devices_named
from cloudreg.simulation.studies.blocks import Job, run_block
from cloudreg_kernels.core.batching import cores
from cloudreg_kernels.montecarlo.trials import Tally

Block = tuple[int, int]  # a first trial and an end


def locally(job: Job, blocks: Iterable[Block]) -> Generator[Tally, None, None]:
    devices = devices_named(job.device)
    threads = max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 2
    with ThreadPoolExecutor(threads) as pool:
        yield from _in_order(lambda *b: pool.submit(run_block, job, *b), blocks, lambda: threads)


def on_cluster(job: Job, blocks: Iterable[Block], client: Any) -> Generator[Tally, None, None]:
    """Run the blocks on a Dask cluster, and yield their sums in order.

    Dask gives a lost worker's blocks to another, and a block gives the same sums anywhere.
    """
    with cluster.failures_explained():
        yield from _in_order(
            lambda *block: cluster.submit(client, run_block, job, *block),
            blocks,
            lambda: cluster.threads_of(client),
        )


def block_size(job: Job, client: Any) -> int:
    """The trials in a block, which depend on the device that runs them."""
    if client is None:
        return job.block()
    return cluster.submit(client, Job.block, job).result()


def _in_order(
    submit: Callable[[int, int], Any], blocks: Iterable[Block], threads: Callable[[], int]
) -> Generator[Tally, None, None]:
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
