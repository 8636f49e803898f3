"""Running a kernel over a batch: in tiles for speed, and with failed problems kept apart."""

import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core.problems import Inputs
from cloudreg_kernels.core.sharding import over_batch, varying_like
from cloudreg_kernels.core.status import Status, has_transform

Result = TypeVar("Result")

_SMALL_GPU = 4 << 30  # bytes, assumed of a device that does not say
_OVERHEAD_POINTS = 16  # a problem's own matrices take about as much memory as so many points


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


class Budget(NamedTuple):
    """How much work a kernel should have under way at once."""

    bytes_a_point: int  # of its inputs, temporaries and results
    points: int = sys.maxsize  # on a CPU, over all problems: what suits the caches
    problems: int = sys.maxsize  # on a CPU, however small they are


def tile_size(budget: Budget, points_each: int) -> int:
    """The number of problems to work on at once. All chunks and tiles follow this rule.

    A CPU takes what the budget allows. A GPU takes what fills an eighth of its memory, rounded
    down to a power of two so that few shapes are compiled.
    """
    if on_cpu():
        return max(min(budget.points // points_each, budget.problems), 1)
    memory = (default_device().memory_stats() or {}).get("bytes_limit", _SMALL_GPU)
    bytes_each = budget.bytes_a_point * (points_each + _OVERHEAD_POINTS)
    return 1 << max((memory // 8 // bytes_each).bit_length() - 1, 0)


def map_tiles(
    kernel: Callable[[Any], Result], inputs: Any, tile: int, wanted: Array | None = None
) -> Result:
    """`kernel(inputs)`, at most `tile` problems at a time, so that its temporaries are reused.

    Args:
        wanted: How many of the first problems count. Tiles after those are skipped, so that one
            shape serves any number at no cost.
    """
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
    return lax.fori_loop(
        0, steps if wanted is None else -(-wanted // tile), step, varying_like(blank, inputs)
    )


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


def each_problem(kernel: Callable[[Inputs], Any], inputs: Inputs, budget: Budget) -> Any:
    """`solve_each` for a checked batch of any shape, on whatever devices it lies."""

    def in_tiles(flat: Inputs) -> Any:
        return solve_each(kernel, flat, tile_size(budget, flat["source"].shape[1]))

    return over_batch(in_tiles, inputs)


def select(condition: Array, chosen: Result, other: Result) -> Result:
    """`where` for pytrees whose leaves begin with the axes of `condition`."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(
            condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b
        )

    return jax.tree.map(pick, chosen, other)


def nan_unless(condition: Array, values: Result) -> Result:
    return select(condition, values, jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), values))


def first_status(
    *cases: tuple[Array, Status], otherwise: Array | np.ndarray | None = None
) -> Array:
    """The status of the first case that holds, as int32."""
    status = (
        jnp.zeros(cases[0][0].shape, jnp.int32) if otherwise is None else jnp.asarray(otherwise)
    )
    for holds, value in reversed(cases):
        status = jnp.where(holds, value.value, status)
    return status
