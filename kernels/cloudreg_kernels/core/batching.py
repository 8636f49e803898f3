"""Running a kernel over a batch: in tiles for speed, and with failed problems kept apart."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.status import Status, has_transform

Result = TypeVar("Result")

_SMALL_GPU = 4 << 30  # bytes, assumed of a device that does not say


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def on_cpu() -> bool:
    """Whether to choose sizes for a CPU. The choice changes the speed, never the result."""
    return default_device().platform == "cpu"


def tile_size(for_cpu: int, bytes_each: int) -> int:
    """Items to work on at once: what suits a CPU's caches, or an eighth of a GPU's memory."""
    if on_cpu():
        return max(for_cpu, 1)
    memory = (default_device().memory_stats() or {}).get("bytes_limit", _SMALL_GPU)
    return 1 << max((memory // 8 // bytes_each).bit_length() - 1, 0)


def map_tiles(kernel: Callable[[Any], Result], inputs: Any, tile: int) -> Result:
    """`kernel(inputs)`, at most `tile` problems at a time, so that its temporaries are reused."""
    size = len(jax.tree.leaves(inputs)[0])
    if size <= tile:
        return kernel(inputs)
    steps = -(-size // tile)
    tile = -(-size // steps)
    kernel = jax.jit(kernel)  # traced once, for the shapes and for the loop

    def cut(start: Any) -> Any:
        return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, start, tile), inputs)

    def step(index: Array, results: Result) -> Result:
        start = jnp.minimum(index * tile, size - tile)  # the last tile overlaps its neighbour
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            kernel(cut(start)),
        )

    shapes = jax.eval_shape(lambda: kernel(cut(0)))
    blank = jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, steps, step, blank)


def solve_each(kernel: Callable[[Any], Any], inputs: Any, tile: int) -> Any:
    """`map_tiles` for a kernel whose result has a `status`; failures add nothing to a gradient."""

    @jax.custom_jvp
    def run(inputs: Any) -> Any:
        return map_tiles(kernel, inputs, tile)

    @run.defjvp
    def run_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        result, linear = jax.linearize(kernel, *primals)
        solved = has_transform(result.status)

        # Zero times NaN is NaN, but a selection drops what it does not select, in both directions.
        def masked(tangent: Array) -> Array:
            if tangent.dtype == jax.dtypes.float0:
                return tangent
            return select(solved, tangent, jnp.zeros_like(tangent))

        return result, jax.tree.map(masked, linear(*jax.tree.map(masked, tangents)))

    return run(inputs)


def select(condition: Array, chosen: Result, other: Result) -> Result:
    """`where` for pytrees whose leaves begin with the axes of `condition`."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(
            condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b
        )

    return jax.tree.map(pick, chosen, other)


def nan_unless(condition: Array, values: Result) -> Result:
    return select(condition, values, jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), values))


def first_status(*cases: tuple[Array, Status], otherwise: Array | None = None) -> Array:
    """The status of the first case that holds, as int32."""
    status = jnp.zeros(cases[0][0].shape, jnp.int32) if otherwise is None else otherwise
    for holds, value in reversed(cases):
        status = jnp.where(holds, value.value, status)
    return status
