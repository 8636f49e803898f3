"""A few shapes for all sizes, so that a new size seldom compiles anew."""

import numpy as np

_ALIGNMENT = 64  # bytes; on a CPU, JAX adopts a buffer so aligned instead of copying it


def padded_size(size: int, base: int = 2, least: int = 1) -> int:
    """The first of least, least * base, least * base^2, ... that holds `size`."""
    padded = least
    while padded < size:
        padded *= base
    return padded


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    count = int(np.prod(shape))
    raw = np.empty(count + _ALIGNMENT // 8)
    skip = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[skip : skip + count].reshape(shape)


def pad_into(buffer: np.ndarray, array: np.ndarray, fill: float = 0) -> np.ndarray:
    """`buffer`, with `array` in its first corner and `fill` elsewhere."""
    corner = tuple(slice(size) for size in array.shape)
    buffer[corner] = array
    for axis, size in enumerate(array.shape):
        buffer[(*corner[:axis], slice(size, None))] = fill
    return buffer


def pad_rows(array: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    return pad_into(np.empty((rows, *array.shape[1:]), array.dtype), array, fill)
