"""What a scanner saw in each direction: how far space is empty, and which surface ends it."""

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import aligned_columns
from cloudreg.registration.station.reading.thinning import MOST_POINTS
from cloudreg_kernels.scans import panorama

_FAR = 4096  # steps; more than lie between two cells of any grid


def clear_ranges(points: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """For each cell, the range up to which space is known to be empty, or 0."""
    table = aligned_columns([*points.T, spacing], MOST_POINTS)
    return in_float64(panorama.clear_ranges, table[:3], table[3], np.int32(len(points)))


def nearest_by_direction(points: np.ndarray) -> np.ndarray:
    """For each cell, the number of its nearest point, or that of the closest cell with one."""
    table = aligned_columns(list(points.T), MOST_POINTS)
    return filled(in_float64(panorama.nearest_by_direction, table, np.int32(len(points))))


def filled(cells: np.ndarray) -> np.ndarray:
    """An image or a grid, flattened, with each -1 replaced by the value that is fewest steps away.

    The steps are counted in the bits above the value, so that a minimum finds it. Along each axis,
    strides of 1, 2, 4 and so on add up to any distance.
    """
    marks = np.where(cells < 0, np.int32(_FAR * MOST_POINTS), cells)
    for _ in range(marks.ndim):
        marks = np.ascontiguousarray(np.moveaxis(marks, -1, 0))  # NumPy is fast along the first
        for stride in (1 << k for k in range((len(marks) - 1).bit_length())):
            farther = marks + stride * MOST_POINTS
            np.minimum(marks[stride:], farther[:-stride], out=marks[stride:])
            np.minimum(marks[:-stride], farther[stride:], out=marks[:-stride])
    return marks.ravel() & MOST_POINTS - 1
