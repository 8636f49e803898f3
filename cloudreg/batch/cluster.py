"""A Dask cluster, as studies and surveys use it. Dask is imported only to connect to one."""

import contextlib
import functools
import gc
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from cloudreg.batch import cards
from cloudreg.version import __version__
from cloudreg_kernels.core.errors import CloudregError

_CONNECT_SECONDS = 5


class Client(Protocol):
    """A `dask.distributed.Client`, named without importing Dask."""

    def nthreads(self) -> dict[str, int]: ...

    def submit(self, function: Callable[..., object], *arguments: object) -> object: ...


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at that address, or None for none."""
    if not address:
        yield None
        return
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


def check_cluster(client: Any) -> None:
    """Refuse what is no client, and a cluster without this cloudreg. Wait for a first worker."""

    def version_there() -> str | None:  # a local function travels whole, and needs no cloudreg
        import importlib.util

        if importlib.util.find_spec("cloudreg") is None:
            return None
        return importlib.import_module("cloudreg").__version__

    if not hasattr(client, "nthreads"):
        raise CloudregError(
            f"client must be a dask.distributed.Client; got {type(client).__name__}"
        )
    if not hasattr(client, "run_on_scheduler"):
        return
    with failures_explained():
        _check_versions({"the scheduler": client.run_on_scheduler(version_there)})
        if not threads_of(client):
            logging.getLogger("cloudreg").warning("the cluster has no worker yet; waiting for one")
            client.submit(int, pure=False).result()  # a cluster that adapts starts one for a task
        _check_versions(client.run(version_there))


def _check_versions(found: dict[str, str | None]) -> None:
    if others := [name for name, version in found.items() if version != __version__]:
        more = f" and {len(others) - 1} more" * (len(others) > 1)
        what = f"has the version {found[others[0]]}" if found[others[0]] else "is not installed"
        raise CloudregError(
            f"cloudreg {what} on {others[0]}{more}; the scheduler and every worker need it in "
            f"this version, {__version__}"
        )


def submit(client: Any, job: Callable[..., Any], *arguments: Any) -> Any:
    """The future of a job that may start threads on its worker."""
    return client.submit(_on_worker, job, *arguments, pure=False)


def _on_worker(job: Callable[..., Any], *arguments: Any) -> Any:
    _make_profiling_safe()
    cards.share()
    return job(*arguments)


@functools.cache
def _make_profiling_safe() -> None:
    """Keep the garbage collector out of `sys._current_frames`, with which Dask profiles a worker.

    In Python 3.11 a collection there can hang the process for good, if another thread starts or
    ends meanwhile (CPython's gh-106883). From 3.12 on, nothing is collected inside such a call.
    """
    if sys.version_info >= (3, 12):
        return
    frames, lock = sys._current_frames, threading.RLock()

    def uncollected() -> Any:
        with lock:
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return frames()
            finally:
                if was_enabled:
                    gc.enable()

    sys._current_frames = uncollected


def threads_of(client: Any) -> int:
    """Those of the workers that are there now."""
    return sum(client.nthreads().values())


@contextlib.contextmanager
def failures_explained() -> Iterator[None]:
    """For Dask's own errors: the scheduler has gone, or a task kills one worker after another."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or type(error).__module__.startswith(
            ("distributed", "concurrent")
        ):
            raise CloudregError(f"the cluster failed: {type(error).__name__}: {error}") from error
        raise
