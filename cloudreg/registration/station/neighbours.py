"""The nearest points of a surface."""

import numpy as np

from cloudreg.batch.device import in_float64, in_turn, on_device
from cloudreg.batch.padding import aligned_empty, pad_into
from cloudreg.registration.station.reading.thinning import MOST_POINTS
from cloudreg_kernels.neighbours.search import search
from cloudreg_kernels.neighbours.tree import over

_QUERIES_AT_ONCE, _FOUND_AT_ONCE = 4096, 1 << 16


class Neighbours:
    """A tree over points (n, 3) whose order keeps near ones together, as a surface's does.

    It stays on the CPU, since its callers wait for a few queries at a time.
    """

    def __init__(self, points: np.ndarray) -> None:
        table = pad_into(aligned_empty((1, MOST_POINTS, 3), np.float32), points[None], np.inf)
        with on_device("cpu"):
            self._tree = in_float64(over, table)

    def nearest(self, queries: np.ndarray, count: int, radius: float) -> np.ndarray:
        """Indices (..., count) for queries (..., 3), nearest first; -1 beyond the radius."""
        flat, size = queries.reshape(-1, 3), min(_QUERIES_AT_ONCE, _FOUND_AT_ONCE // count)
        tiles = aligned_empty((-(-max(len(flat), 1) // size), size, 3), np.float32)
        pad_into(tiles.reshape(-1, 3), flat, np.nan)
        calls = ((self._tree, np.int32(0), tile, np.float32(radius), count) for tile in tiles)
        with on_device("cpu"):
            found = np.concatenate(in_turn(search, calls))
        return found[: len(flat)].reshape(*queries.shape[:-1], count)
