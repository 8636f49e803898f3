"""Neighbour search, on the host. The kernels see only its indices."""

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.batch.device import own_cores


class Neighbours:
    """A k-d tree over points (n, 3). Comparing all distances takes longer, even on a GPU."""

    def __init__(self, points: np.ndarray) -> None:
        self._tree = cKDTree(points, 32, compact_nodes=False, balanced_tree=False)

    def nearest(self, queries: np.ndarray, count: int, radius: float) -> np.ndarray:
        """Indices (..., count) for queries (..., 3), nearest first; -1 beyond the radius."""
        _, found = self._tree.query(
            queries, range(1, count + 1), distance_upper_bound=radius, workers=own_cores()
        )
        return np.where(found < self._tree.n, found, -1).astype(np.int32)
