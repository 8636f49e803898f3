"""What a scanner saw in each direction: how far space is empty, and which surface ends it."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import aligned_columns
from cloudreg.registration.station.surface import MOST_POINTS
from cloudreg_kernels.scans import panorama


def clear_ranges(points: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """For each cell, the range up to which space is known to be empty, or 0."""
    table = aligned_columns([*points.T, spacing], MOST_POINTS)
    return in_float64(panorama.clear_ranges, table[:3], table[3], np.int32(len(points)))


def nearest_by_direction(points: np.ndarray) -> np.ndarray:
    """For each cell, the number of its nearest point, or that of the closest cell with one."""
    table = aligned_columns(list(points.T), MOST_POINTS)
    return filled(in_float64(panorama.nearest_by_direction, table, np.int32(len(points))))


def filled(cells: np.ndarray) -> np.ndarray:
    """An image or a grid, flattened, with each -1 replaced by the closest other value."""
    closest = distance_transform_edt(cells < 0, return_distances=False, return_indices=True)
    return np.maximum(cells[tuple(closest)].ravel(), 0)
