"""A cloud cut into leaves of 16 points, for the kernel that finds each point's neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.batch.padding import aligned_table
from cloudreg_kernels.scans.leaves import SIZE

_VISITS = 16  # leaves; on a surface about ten come within reach of one leaf's points
_FAR = 1e12  # where padding lies


class Leaves(NamedTuple):
    points: np.ndarray  # (leaves, SIZE, 3)
    near: np.ndarray  # (leaves, visits) each leaf itself, and then those with the nearest middles
    wanted: np.int32  # the leaves that are no padding

    @classmethod
    def of(cls, points: np.ndarray, rows: int) -> "Leaves":
        """The leaves of at least one point (n, 3), in tables with room for so many `rows`."""
        order, count = _in_leaves(points), -(-len(points) // SIZE)
        # One leaf more, of padding alone, stands for those that a small cloud lacks.
        table = aligned_table(points.take(order, 0), rows + SIZE)
        starts = np.arange(0, len(points), SIZE)
        sizes = np.diff(starts, append=len(points))[:, None]
        middles = np.add.reduceat(table[: len(points)], starts) / sizes
        table[len(points) : SIZE * (count + 1)] = _FAR
        near = cKDTree(middles, balanced_tree=False).query(middles, _VISITS)[1].astype(np.int32)
        own = np.arange(count, dtype=np.int32)[:, None]
        near = np.where(near == own, near[:, :1], near)  # two middles may coincide
        near[:, :1] = own
        near = aligned_table(near, rows // SIZE)
        return cls(table.reshape(-1, SIZE, 3), near, np.int32(count))


def _in_leaves(points: np.ndarray) -> np.ndarray:
    """An order in which each SIZE points lie together: that of a k-d tree with full leaves."""
    columns = np.ascontiguousarray(points.T, np.float32)
    rest, parts = np.arange(len(points)), []
    while len(rest) > SIZE:
        # The largest part that halves down to whole leaves is cut off the longest side.
        size = SIZE << (len(rest) // SIZE).bit_length() - 1
        own = columns.take(rest, 1)
        rest = rest[np.argpartition(own[np.ptp(own, axis=1).argmax()], size - 1)]
        parts.append(_halved(columns, rest[:size]))
        rest = rest[size:]
    return np.concatenate([*parts, rest])


def _halved(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    size, own = len(rows), columns.take(rows, 1)
    while size > SIZE:
        nodes = own.reshape(3, -1, size)
        # NumPy is slow along short rows, and some of a node's points show its longest side.
        some = np.ascontiguousarray(nodes[..., :: size // 16].swapaxes(1, 2))
        along = nodes[np.ptp(some, axis=1).argmax(0), np.arange(nodes.shape[1])]
        halves = np.argpartition(along, size // 2) + np.arange(0, len(rows), size)[:, None]
        own, rows, size = own.take(halves.ravel(), 1), rows.take(halves.ravel()), size // 2
    return rows
