"""Blocks of trials in order, from this machine's threads or from a Dask cluster."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from cloudreg.batch.device import devices_named
from cloudreg.io.names import listing
from cloudreg.simulation.studies.blocks import Job, run_block
from cloudreg_kernels.core.batching import cores
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.montecarlo.trials import Tally

Block = tuple[int, int]  # a first trial and an end
_CONNECT_SECONDS = 5


class Client(Protocol):
    """A `dask.distributed.Client`, named without importing Dask."""

    def nthreads(self) -> dict[str, int]: ...

    def submit(self, function: Callable[..., object], *arguments: object) -> object: ...


def locally(job: Job, blocks: Iterable[Block]) -> Generator[Tally, None, None]:
    devices = devices_named(job.device)
    threads = max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 2
    with ThreadPoolExecutor(threads) as pool:
        yield from _in_order(lambda *b: pool.submit(run_block, job, *b), blocks, lambda: threads)


def on_cluster(job: Job, blocks: Iterable[Block], client: Any) -> Generator[Tally, None, None]:
    """Run the blocks on a Dask cluster, and yield their sums in order.

    Dask gives a lost worker's blocks to another, and a block gives the same sums anywhere.
    """
    try:
        yield from _in_order(
            lambda *block: client.submit(run_block, job, *block, pure=False),
            blocks,
            lambda: sum(client.nthreads().values()),
        )
    except Exception as error:
        # Dask's own errors: the scheduler has gone, or a block has killed one worker after another.
        if isinstance(error, OSError) or type(error).__module__.startswith(
            ("distributed", "concurrent")
        ):
            raise CloudregError(f"the cluster failed: {type(error).__name__}: {error}") from error
        raise


def block_size(job: Job, client: Any) -> int:
    """The trials in a block, which depend on the device that runs them."""
    if client is None:
        return job.block()
    _check_installed(client)
    return client.submit(Job.block, job, pure=False).result()


def _check_installed(client: Any) -> None:
    def is_installed() -> bool:  # a local function travels whole, and so needs no cloudreg there
        import importlib.util

        return importlib.util.find_spec("cloudreg") is not None

    if not hasattr(client, "run_on_scheduler"):
        return
    found = {"the scheduler": client.run_on_scheduler(is_installed), **client.run(is_installed)}
    if lacking := [name for name, has_it in found.items() if not has_it]:
        raise CloudregError(
            f"cloudreg is not installed on {listing(lacking)}; the scheduler and every worker need "
            "it, in this version"
        )


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise CloudregError(
            "a scheduler needs Dask: install cloudreg with the extra `cluster`"
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise CloudregError(f"{address}: no Dask scheduler answers there ({error})") from error
    with client:
        yield client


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
