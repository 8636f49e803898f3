"""A batch of clouds from NumPy, through a kernel in padded blocks.

The kernel builds a tree for each cloud that it is given. So the batch is laid out as a table with a
row for each such cloud, and a block is some rows, or a long part of one.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, TypeVar

import jax
import numpy as np

from cloudreg.batch.chunks import Output
from cloudreg.batch.device import each_in_float64, to_host
from cloudreg.batch.padding import aligned_empty, pad_into, padded_size
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import Budget, cores, on_cpu, tile_size
from cloudreg_kernels.core.dtypes import holds_jax, host_array

Result = TypeVar("Result")

_SEVERAL = Budget(bytes_a_point=4096, points=1 << 15)  # a block of several rows
_OF_ONE = Budget(bytes_a_point=4096, points=1 << 18)  # and the problems of one
_LEAST_POINTS = 16


def run(
    kernel: Callable[..., Result],
    inputs: problems.Inputs,
    shapes: problems.Cores,
    searched: tuple[str, ...],
    **options: Any,
) -> Result:
    """Run `kernel(**inputs, **options)`: directly on JAX arrays, and in float64 on NumPy's.

    Args:
        searched: The inputs that make up the cloud of which a tree is built.
    """
    if holds_jax(inputs, options):
        return kernel(**inputs, **options)
    arrays = {name: host_array(name, value) for name, value in inputs.items()}
    arrays = {name: np.ones(()) for name in shapes if name.endswith("weights")} | arrays
    (batch, n), counts = problems.batch_shape(arrays, shapes), problems.point_counts(arrays, shapes)
    widths = {symbol: padded_size(count, least=_LEAST_POINTS) for symbol, count in counts.items()}
    leading = problems.leading_axes(arrays, shapes)
    table = _table(batch, np.broadcast_shapes(*(leading.get(name, ()) for name in searched)))
    sizes, output = _block_shape(len(table), table.shape[1], widths), Output(math.prod(batch))
    numbers = {name: _numbers(own, batch, table) for name, own in leading.items()}

    def part(name: str, block: tuple[slice, ...]) -> np.ndarray:
        """Padding is NaN, or has no weight. What the problems of a block share is there once."""
        core, own = problems.sized(shapes[name], counts), numbers[name]
        is_shared = [have < want for have, want in zip(own.shape, table.shape)]
        own = own[*(slice(None) if shared else cut for shared, cut in zip(is_shared, block))]
        whole = np.broadcast_to(arrays[name], (1, *leading[name], *core))
        axes = [1 if shared else size for shared, size in zip(is_shared, sizes)]
        padded = aligned_empty((*axes, *problems.sized(shapes[name], widths)))
        taken = whole[np.unravel_index(own, (1, *leading[name]))]
        return pad_into(padded, taken, 0 if name.endswith("weights") else np.nan)

    def work(block: tuple[slice, ...]) -> None:
        rows = table[block]

        def flat(leaf: np.ndarray) -> np.ndarray:
            return leaf[*map(slice, rows.shape)].reshape(rows.size, *leaf.shape[2:])

        found = to_host(kernel(**{name: part(name, block) for name in arrays}, **options))
        output.put(problems.trim_points(jax.tree.map(flat, found), n), rows.ravel())

    each_in_float64(work, list(product(*map(_cuts, table.shape, sizes))))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:])[()], output.result)


def _table(batch: tuple[int, ...], of_clouds: tuple[int, ...]) -> np.ndarray:
    """The problems' numbers, with a row for each cloud."""
    if not math.prod(batch):
        return np.empty((0, 0), int)
    clouds = np.arange(math.prod(of_clouds)).reshape(of_clouds)
    return np.argsort(np.broadcast_to(clouds, batch), None, "stable").reshape(clouds.size, -1)


def _numbers(own: tuple[int, ...], batch: tuple[int, ...], table: np.ndarray) -> np.ndarray:
    """Which of its own problems an input gives to each of the table's, once where all are alike."""
    numbers = np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()[table]
    numbers = numbers[:1] if (numbers == numbers[:1]).all() else numbers
    return numbers[:, :1] if (numbers == numbers[:, :1]).all() else numbers


def _block_shape(rows: int, columns: int, widths: dict[str, int]) -> tuple[int, int]:
    """Of few kinds, and such that every core has work."""
    each, sharers = widths.get(problems.N, 1), cores() if on_cpu() else 1
    across = padded_size(-(-columns // max(sharers // max(rows, 1), 1)), base=8)
    across = min(across, tile_size(_OF_ONE, each))
    down = tile_size(_SEVERAL, widths[problems.M] + across * each)
    return min(padded_size(rows // sharers, base=8), down), across


def _cuts(length: int, size: int) -> Iterator[slice]:
    """Even parts of at most that size."""
    count = max(-(-length // size), 1)
    edges = np.arange(count + 1) * length // count
    return map(slice, edges, edges[1:])
