"""Handing a kernel the caller's own memory. For large problems a copy costs as much as the fit.

On a CPU, JAX adopts a buffer only if it is aligned, which NumPy's seldom are. So the kernel gets
a flat window that starts a few numbers early, and skips them as it reads.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from cloudreg.batch.padding import ALIGNMENT, aligned_empty
from cloudreg.batch.programs import program

_SPARE = ALIGNMENT // 8


class Window(NamedTuple):
    flat: np.ndarray
    skip: np.int32

    def view(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.flat[self.skip : self.skip + math.prod(shape)].reshape(shape)


def blank(shape: tuple[int, ...]) -> Window:
    return Window(aligned_empty((math.prod(shape) + _SPARE,)), np.int32(0))


def onto(array: np.ndarray, start: int, count: int) -> Window | None:
    """A window on `count` numbers from `start`, if they and their margins lie in the array."""
    if array.dtype != np.float64 or not (array.flags.c_contiguous and array.flags.aligned):
        return None
    skip = (array.ctypes.data // 8 + start) % _SPARE
    first, end = start - skip, start - skip + count + _SPARE
    if first < 0 or end > array.size:
        return None
    return Window(array.reshape(-1)[first:end], np.int32(skip))


def call(
    kernel: Callable[..., Any],
    windows: dict[str, Window],
    shapes: dict[str, tuple[int, ...]],
    options: dict[str, Any],
) -> Any:
    """Call `kernel` on a function that reads the windows' arrays. The options are compiled in."""
    return program(_read, kernel=kernel, shapes=tuple(shapes.items()), **options)(windows)


def _read(windows: dict[str, Window], kernel: Any, shapes: Any, **options: Any) -> Any:
    def cut(window: Window, shape: tuple[int, ...]) -> jax.Array:
        return lax.dynamic_slice(window.flat, [window.skip], [math.prod(shape)]).reshape(shape)

    return kernel(lambda: {name: cut(windows[name], shape) for name, shape in shapes}, **options)
