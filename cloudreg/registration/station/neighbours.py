"""Neighbour search, with a back end for each kind of device. The kernels see only its indices."""

from typing import Protocol

import jax
import numpy as np
from scipy.spatial import cKDTree

from cloudreg.batch.device import own_cores
from cloudreg.batch.padding import pad_rows, padded_size
from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.scans import search

_BLOCK, _QUERIES = 2048, 4096


class Neighbours(Protocol):
    def nearest(self, queries: np.ndarray, count: int, radius: float) -> np.ndarray:
        """Indices (..., count) for queries (..., 3), nearest first; -1 beyond the radius."""


def neighbours_among(points: np.ndarray) -> Neighbours:
    return Tree(points) if on_cpu() else Slabs(points)


class Tree:
    """A k-d tree over points (n, 3)."""

    def __init__(self, points: np.ndarray) -> None:
        self._tree = cKDTree(points, 32, compact_nodes=False, balanced_tree=False)

    def nearest(self, queries: np.ndarray, count: int, radius: float) -> np.ndarray:
        _, found = self._tree.query(
            queries, range(1, count + 1), distance_upper_bound=radius, workers=own_cores()
        )
        return np.where(found < self._tree.n, found, -1).astype(np.int32)


class Slabs:
    """Points on the device, in order along their longest axis, in float32 about their middle.

    A tile of queries is compared with the blocks that its radius can reach along that axis.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._middle = points.mean(0) if len(points) else np.zeros(3)
        self._axis = int(np.ptp(points, axis=0).argmax()) if len(points) else 0
        order = np.argsort(points[:, self._axis], kind="stable")
        self._along = points[order, self._axis]
        self._numbers = np.append(order, -1).astype(np.int32)
        rows = padded_size(len(points), base=4, least=_BLOCK)
        padded = pad_rows((points[order] - self._middle).astype(np.float32), rows, np.inf)
        self._blocks = jax.device_put(padded.reshape(-1, _BLOCK, 3))

    def nearest(self, queries: np.ndarray, count: int, radius: float) -> np.ndarray:
        flat = queries.reshape(-1, 3)
        order = np.argsort(flat[:, self._axis], kind="stable")
        tiles = [order[start : start + _QUERIES] for start in range(0, len(order), _QUERIES)]
        pending = [self._start(flat[rows], count, radius) for rows in tiles]
        found = np.empty((len(flat), count), np.int32)
        for rows, result in zip(tiles, pending):
            found[rows] = self._numbers[np.asarray(result)[: len(rows)]]
        return found.reshape(*queries.shape[:-1], count)

    def _start(self, queries: np.ndarray, count: int, radius: float) -> jax.Array:
        low, high = np.searchsorted(self._along, queries[[0, -1], self._axis] + [-radius, radius])
        tile = pad_rows((queries - self._middle).astype(np.float32), _QUERIES)
        reach = np.int32(low // _BLOCK), np.int32(-(-high // _BLOCK))
        return search.nearest(self._blocks, tile, *reach, np.float32(radius), count)
