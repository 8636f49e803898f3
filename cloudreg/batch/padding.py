"""A few shapes for all sizes, so that a new size seldom compiles anew."""

import math
import mmap
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

ALIGNMENT = 64  # bytes; on a CPU, JAX adopts a buffer so aligned instead of copying it
_LARGE = 1 << 19  # bytes
_LEAST_ROOM, _MUCH_ROOM = 1 << 18, 1 << 22  # rows


def padded_size(size: int, base: int = 2, least: int = 1) -> int:
    """The first of least, least * base, least * base^2, ... that holds `size`."""
    padded = least
    while padded < size:
        padded *= base
    return padded


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    return _aligned(np.empty, shape, np.dtype(dtype))


def aligned_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    return _aligned(np.zeros, tuple(shape), np.dtype(dtype))


def lasting_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Aligned zeros that take no memory until they are written, and give it back when freed.

    The C library would reuse its heap for them, fill that with zeros, and seldom shrink it.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LARGE:
        return aligned_zeros(shape, dtype)
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    return np.frombuffer(mmap.mmap(-1, size, **private), dtype).reshape(shape)


def aligned_table(array: np.ndarray, rows: int) -> np.ndarray:
    """An aligned copy of `array`, padded to `rows` with zeros."""
    table = aligned_zeros((rows, *array.shape[1:]), array.dtype)
    table[: len(array)] = array
    return table


def roomy(array: np.ndarray, axis: int = 0) -> np.ndarray:
    """An aligned copy in one of a few lengths, for a kernel that is told where the padding starts.

    The padding is left as it is found, so it costs nothing on a CPU.
    """
    shape, rows = list(array.shape), array.shape[axis]
    shape[axis] = padded_size(rows, base=4 if rows < _MUCH_ROOM else 2, least=_LEAST_ROOM)
    table = aligned_empty(tuple(shape), array.dtype)
    table[tuple(map(slice, array.shape))] = array
    return table


def aligned_columns(columns: Sequence[np.ndarray], length: int) -> np.ndarray:
    """The same for arrays (n,), as the float32 rows of a table with that length."""
    table = aligned_zeros((len(columns), length), np.float32)
    for row, column in zip(table, columns):
        row[: len(column)] = column
    return table


def _aligned(
    make: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = make(size + ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pad_into(buffer: np.ndarray, array: np.ndarray, fill: float = 0) -> np.ndarray:
    """`buffer`, with `array` in its first corner and `fill` elsewhere."""
    corner = tuple(slice(size) for size in array.shape)
    buffer[corner] = array
    for axis, size in enumerate(array.shape):
        buffer[(*corner[:axis], slice(size, None))] = fill
    return buffer


def pad_rows(array: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    return pad_into(np.empty((rows, *array.shape[1:]), array.dtype), array, fill)
