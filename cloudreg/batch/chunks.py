"""A batch of any size, through a kernel in padded chunks, so that memory stays flat."""

import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from cloudreg.batch import windows
from cloudreg.batch.device import each_in_float64, to_host
from cloudreg.batch.padding import pad_into, padded_size
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import Budget, cores, on_cpu, tile_size
from cloudreg_kernels.core.dtypes import holds_jax, host_array

Result = TypeVar("Result")

_BYTES_A_POINT = 512  # inputs and results, of the two chunks that are under way
_LEAST_IN_PLACE = 32  # points; smaller problems cost far more than their copy
_MOST_PROBLEMS = 8192  # more would add padding to a batch, and no speed
_TINY, _MOST_IF_TINY = 8, 16384  # points and problems; fewer would be outweighed by the call
# A GPU waits for the host's copies, so several threads feed it, in chunks that they do not pad far.
_GPU_THREADS, _GPU_POINTS = 8, 1 << 18


def run(
    kernel: Callable[..., Result],
    inputs: problems.Inputs,
    chunk_points: int,
    reading: Callable[..., Result] | None = None,
    is_slow: bool = False,
    **options: Any,
) -> Result:
    """Run `kernel(**inputs, **options)`: directly on JAX arrays, and in float64 chunks on NumPy's.

    Args:
        chunk_points: The points, over all its problems, that a chunk should hold on a CPU.
        reading: The kernel as `windows.call` takes it, if large problems are to be read where
            they lie. The options must then be static.
        is_slow: Whether one problem may take so long that even a few are worth sharing out.
    """
    if holds_jax(inputs, list(options.values())):
        return kernel(**inputs, **options)
    arrays = {name: host_array(name, value) for name, value in inputs.items()}
    batch, n = problems.batch_shape(arrays)
    size = int(np.prod(batch))
    width = 3 if n == 3 else padded_size(n, least=4)
    if width != n:
        arrays.setdefault("weights", np.ones(()))

    most = _MOST_IF_TINY if width <= _TINY and size >= 4 * _MOST_IF_TINY else _MOST_PROBLEMS
    tile = tile_size(Budget(_BYTES_A_POINT, chunk_points, most), padded_size(width))
    if not on_cpu():
        tile = max(min(tile // _GPU_THREADS, _GPU_POINTS // padded_size(width)), 1)
    in_place = reading is not None and width >= _LEAST_IN_PLACE and on_cpu()
    if in_place and width == n and 3 * tile < size:  # it needs no padding, so fewer calls pay
        tile = min(2 * tile, most)
    if in_place:  # Arrays of a power of two in length would compete for the same cache lines.
        tile += tile // 128
    chunk = min(tile, padded_size(size, base=8))
    output = Output(size)
    own = threading.local()  # fresh memory for every chunk would cost more than the fit

    def window(name: str, rows: slice, shape: tuple[int, ...]) -> windows.Window:
        array, core = arrays[name], problems.core_shape(name, n)
        if in_place and array.shape == batch + shape[1:] and rows.step == 1:
            each = math.prod(core)
            if found := windows.onto(array, rows.start * each, shape[0] * each):
                return found
        if (key := f"{name} {shape[0]}") not in vars(own):
            vars(own)[key] = windows.blank(shape)
        # Padding has no weight. Any positive number is a valid filling for the rest.
        fill = 0 if name == "weights" else 1
        pad_into(vars(own)[key].view(shape), _rows(array, batch, core, rows), fill)
        return vars(own)[key]

    def work(job: tuple[slice, int]) -> None:
        rows, padded = job
        shapes = {name: (padded, *problems.core_shape(name, width)) for name in arrays}
        part = {name: window(name, rows, shape) for name, shape in shapes.items()}
        if reading and in_place:
            result = windows.call(reading, part, shapes, options)
        else:
            result = kernel(**{name: part[name].view(shapes[name]) for name in part}, **options)
        output.put(problems.trim_points(to_host(result), n), rows)

    # A chunk that is read in place is so short that a further thread hides the calls.
    threads = cores() + in_place if on_cpu() else min(cores(), _GPU_THREADS)
    step = min(chunk, max(-(-size // threads), 1)) if is_slow and on_cpu() else chunk
    jobs = _chunks(size, step, in_place and width == n)
    each_in_float64(work, [(rows, chunk if is_slow else own) for rows, own in jobs], threads)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:])[()], output.result)


def _chunks(size: int, chunk: int, in_place: bool) -> list[tuple[slice, int]]:
    """The problems of each chunk, and the number that it is padded to."""
    if not in_place or size < chunk + 2:
        starts: Iterable[int] = range(0, max(size, 1), chunk)
        return [(slice(start, min(start + chunk, size), 1), chunk) for start in starts]
    # A window reaches a few numbers beyond its problems, so the first and the last are copied.
    # The last window overlaps its neighbour, and so needs no padding.
    starts = (min(start, size - 1 - chunk) for start in range(1, size - 1, chunk))
    inner = [(slice(start, start + chunk, 1), chunk) for start in starts]
    return [*inner, (slice(0, size, size - 1), 2)]


class Output:
    """The whole batch's result. Its shapes are known only when the first chunk is done."""

    def __init__(self, size: int) -> None:
        self.result: Any = None
        self._size = size
        self._lock = threading.Lock()

    def put(self, part: Any, rows: slice | np.ndarray) -> None:
        with self._lock:
            if self.result is None:
                self.result = self._empty_like(part)
        count = len(range(self._size)[rows] if isinstance(rows, slice) else rows)
        for whole, leaf in zip(jax.tree.leaves(self.result), jax.tree.leaves(part)):
            whole[rows] = leaf[:count]

    def _empty_like(self, part: Any) -> Any:
        """In one block, for which NumPy asks for huge pages. Small ones cost a fifth of a fit."""
        leaves, structure = jax.tree.flatten(part)
        shapes = [(self._size, *leaf.shape[1:]) for leaf in leaves]
        sizes = [math.prod(shape) * leaf.itemsize for shape, leaf in zip(shapes, leaves)]
        ends = np.cumsum([size + -size % 8 for size in sizes])
        blocks = np.split(np.empty(ends[-1], np.uint8), ends[:-1])
        parts = zip(blocks, sizes, leaves, shapes)
        return jax.tree.unflatten(
            structure, [b[:n].view(x.dtype).reshape(s) for b, n, x, s in parts]
        )


def _rows(
    array: np.ndarray, batch: tuple[int, ...], core: tuple[int, ...], rows: slice
) -> np.ndarray:
    """The chosen problems of an input, broadcast without laying the whole batch out in memory."""
    whole = np.broadcast_to(array, (batch or (1,)) + core)
    if len(batch) <= 1:
        return whole[rows]
    return whole[np.unravel_index(np.arange(rows.start, rows.stop, rows.step), batch)]
