"""Calling kernels in float64 on NumPy arrays, whatever the caller's JAX settings are."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from cloudreg_kernels.batching import cores, on_cpu

Item = TypeVar("Item")
Result = TypeVar("Result")


def each_in_float64(
    work: Callable[[Item], Result], items: Sequence[Item], most: int = 1 << 10
) -> list[Result]:
    """`work` on every item, at `most` so many side by side, with JAX arrays returned as NumPy.

    The work always runs in other threads. JAX keeps its x64 flag and its traces per thread, so
    the caller's flag is never touched, and a `jit` around the call cannot narrow the numbers.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def scoped(item: Item) -> Any:
        with jax.enable_x64(True), jax.default_device(device):
            return jax.tree.map(_to_host, work(item))

    # Two threads keep a GPU fed: one copies while the other computes.
    pool = ThreadPoolExecutor(min(cores() if on_cpu() else 2, most))
    try:
        return list(pool.map(scoped, items))
    finally:
        pool.shutdown(cancel_futures=True)  # waits, so that nothing writes after a failure


def in_float64(kernel: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """One call of a kernel, NumPy in and out."""
    return each_in_float64(lambda _: kernel(*arguments, **options), [None])[0]


def _to_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
