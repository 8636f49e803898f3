"""Choosing devices, and calling kernels in float64 whatever the caller's JAX settings are."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from cloudreg.batch import traces
from cloudreg_kernels.core.batching import cores, on_cpu
from cloudreg_kernels.core.errors import CloudregError

Item = TypeVar("Item")
Result = TypeVar("Result")

# On a CPU, LAPACK's batch takes every core, and two at once can wait on each other for ever.
LAPACK = threading.Lock()
_worker = threading.local()  # `is_set_up` in the threads of `each_in_float64`


def each_in_float64(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """Run `work` on every item, by default on every core, and return JAX arrays as NumPy.

    The work always runs in other threads. JAX keeps its x64 flag and its traces per thread, so
    the caller's flag is never touched, and a `jit` around the call cannot narrow the numbers.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def scoped(item: Item) -> Any:
        _worker.is_set_up = True
        with jax.enable_x64(True), jax.default_device(device):
            return to_host(work(item))

    pool = ThreadPoolExecutor(threads or cores())
    try:
        return list(pool.map(scoped, items))
    finally:
        pool.shutdown(cancel_futures=True)  # waits, so that nothing writes after a failure


def alone(job: Callable[[], Result]) -> Result:
    """Run one job that calls kernels many times, in one thread that is set up for them."""
    if hasattr(_worker, "is_set_up"):
        return job()
    found: list[Result] = []
    each_in_float64(lambda _: found.append(job()), [None])
    return found[0]


@contextmanager
def in_background(threads: int) -> Iterator[Callable[[Sequence[Callable[[], Any]]], None]]:
    """Gives a function that starts jobs. Those not under way when the block ends are dropped."""
    device, pool = jax.config.jax_default_device, ThreadPoolExecutor(threads)  # type: ignore[attr-defined]

    def go(job: Callable[[], Any]) -> None:
        with jax.default_device(device):
            alone(job)

    started: list[Future[None]] = []
    try:
        yield lambda jobs: started.extend(pool.submit(go, job) for job in jobs)
    finally:
        pool.shutdown(cancel_futures=True)
    for future in started:
        if not future.cancelled():
            future.result()


def in_float64(kernel: Callable[..., Result], *arguments: Any) -> Result:
    """One call of a kernel, NumPy in and out."""
    return in_turn(kernel, [arguments])[0]


def in_turn(kernel: Callable[..., Result], calls: Iterable[Sequence[Any]]) -> list[Result]:
    """The same for the arguments of several calls. All are under way before any is waited for."""
    return alone(lambda: to_host([traces.call(kernel, arguments) for arguments in calls]))


def kept_on_device(arrays: Result) -> Result:
    """Arguments for several calls, so that they are handed over only once."""
    return alone(lambda: jax.device_put(arrays))


def devices_named(name: str | None) -> list[Any]:
    """The devices of a kind ("cpu", "gpu"), or one ("gpu:1"). By default, JAX's first choice."""
    if name is None:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    parts = re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(?::([0-9]{1,4}))?", str(name).lower())
    if not parts:
        raise CloudregError(
            f"device must be cpu, gpu, or one of them by number, as gpu:0; got {name!r}"
        )
    found = _of_kind(parts[1])
    found = found[int(parts[2]) :][:1] if parts[2] else found
    if not found:
        present = ", ".join(map(device_name, all_devices()))
        hint = "" if parts[1] == "cpu" else "; an NVIDIA GPU needs the extra `cuda`"
        raise CloudregError(f"there is no device {name}; JAX sees {present}{hint}")
    return found


def on_device(name: str | None) -> AbstractContextManager[Any]:
    """Make the named device the default, for the calling thread and the workers that it starts."""
    return nullcontext() if name is None else jax.default_device(devices_named(name)[0])


def all_devices() -> list[Any]:
    return list(dict.fromkeys(jax.local_devices() + _of_kind("cpu")))


def device_name(device: Any) -> str:
    return f"{device.platform}:{_of_kind(device.platform).index(device)}"


def _of_kind(kind: str) -> list[Any]:
    try:
        return jax.local_devices(backend=kind)
    except (RuntimeError, AssertionError):
        return []


def to_host(values: Any) -> Any:
    """A pytree with NumPy's arrays for JAX's."""
    if not on_cpu():  # or else each copy would start only when the last has ended
        jax.copy_to_host_async([x for x in jax.tree.leaves(values) if isinstance(x, jax.Array)])
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, values)
