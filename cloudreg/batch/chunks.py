"""A batch of any size, through a kernel in padded chunks, so that memory stays flat."""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from cloudreg.batch import windows
from cloudreg.batch.device import each_in_float64
from cloudreg.batch.padding import pad_into, padded_size
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import on_cpu, tile_size
from cloudreg_kernels.core.dtypes import holds_jax, host_array

Result = TypeVar("Result")

_BYTES_A_POINT = 512  # inputs and results, of the two chunks that are under way
_LEAST_IN_PLACE = 32  # points; smaller problems cost far more than their copy
_MOST_PROBLEMS = 8192  # more would add padding to a batch, and no speed
_TINY, _MOST_IF_TINY = 8, 16384  # points and problems; fewer would be outweighed by the call


def run(
    kernel: Callable[..., Result],
    inputs: problems.Inputs,
    chunk_points: int,
    in_place: bool = False,
    **options: Any,
) -> Result:
    """`kernel(**inputs, **options)`: as it stands for JAX arrays, and in float64 chunks for NumPy.

    Args:
        chunk_points: The points, over all its problems, that a chunk should hold on a CPU.
        in_place: Read large problems where they lie. The options must then be static.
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
    most = min(chunk_points // padded_size(width), most)
    most = tile_size(most, _BYTES_A_POINT * width)
    chunk = min(most, padded_size(size, base=8))
    shapes = {name: (chunk, *problems.core_shape(name, width)) for name in arrays}
    in_place &= width >= _LEAST_IN_PLACE and on_cpu()
    output = _Output(size)
    own = threading.local()  # fresh memory for every chunk would cost more than the fit

    def window(name: str, start: int, stop: int) -> windows.Window:
        array, shape, core = arrays[name], shapes[name], problems.core_shape(name, n)
        if in_place and array.shape == batch + shape[1:]:
            each = math.prod(core)
            if found := windows.onto(array, start * each, chunk * each):
                return found
        if name not in vars(own):
            vars(own)[name] = windows.blank(shape)
        # Padding has no weight. Any positive number is a valid filling for the rest.
        rows, fill = _rows(array, batch, core, start, stop), 0 if name == "weights" else 1
        pad_into(vars(own)[name].view(shape), rows, fill)
        return vars(own)[name]

    def work(start: int) -> None:
        if in_place:  # the last chunk overlaps its neighbour, so that it needs no padding
            start = max(min(start, size - chunk), 0)
        stop = min(start + chunk, size)
        part = {name: window(name, start, stop) for name in arrays}
        if in_place:
            result = windows.call(kernel, part, shapes, options)
        else:
            result = kernel(**{name: part[name].view(shapes[name]) for name in part}, **options)
        result = jax.tree.map(np.asarray, result)
        output.put(problems.trim_points(result, n), start, stop)

    each_in_float64(work, range(0, max(size, 1), chunk))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:])[()], output.result)


class _Output:
    """The whole batch's result. Its shapes are known only when the first chunk is done."""

    def __init__(self, size: int) -> None:
        self.result: Any = None
        self._size = size
        self._lock = threading.Lock()

    def put(self, part: Any, start: int, stop: int) -> None:
        with self._lock:
            if self.result is None:
                self.result = jax.tree.map(
                    lambda leaf: np.empty((self._size, *leaf.shape[1:]), leaf.dtype), part
                )
        for whole, leaf in zip(jax.tree.leaves(self.result), jax.tree.leaves(part)):
            whole[start:stop] = leaf[: stop - start]


def _rows(
    array: np.ndarray, batch: tuple[int, ...], core: tuple[int, ...], start: int, stop: int
) -> np.ndarray:
    """Problems start..stop of the broadcast batch, which is never itself laid out in memory."""
    whole = np.broadcast_to(array, (batch or (1,)) + core)
    if len(batch) <= 1:
        return whole[start:stop]
    return whole[np.unravel_index(np.arange(start, stop), batch)]
