"""Stations as numbered nodes, and the poses along the links between them."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cloudreg.registration.pair.poses import IDENTITY
from cloudreg_kernels.core.transforms import Similarity

Edge = tuple[int, int]  # source and target; the source has the higher number


def edge(a: int, b: int) -> Edge:
    return max(a, b), min(a, b)


class Graph:
    def __init__(self, edges: Iterable[Edge] = ()) -> None:
        self._edges = np.array([*edges], int).reshape(-1, 2)

    def add(self, pair: Edge) -> None:
        self._edges = np.vstack([self._edges, pair])

    def degree(self, node: int) -> int:
        return int(np.count_nonzero(self._edges == node))

    def reached(self, start: int, without: Edge | None = None) -> dict[int, int]:
        """The nodes that `start` reaches, from the nearest, each with the one before it."""
        order, before = csgraph.breadth_first_order(self._matrix(start + 1, without), start)
        return dict(zip(order.tolist(), before[order].tolist())) | {start: start}

    def path(self, start: int, end: int, without: Edge | None = None) -> tuple[int, ...]:
        """A shortest path with both its ends, or an empty one if there is none."""
        before, back = self.reached(start, without), [end]
        if end not in before:
            return ()
        while back[-1] != start:
            back.append(before[back[-1]])
        return tuple(reversed(back))

    def groups(self, count: int) -> set[frozenset[int]]:
        """The sets of connected nodes, among so many."""
        labels = components(self._edges, count)
        return {frozenset(np.flatnonzero(labels == label).tolist()) for label in set(labels)}

    def _matrix(self, least: int, without: Edge | None = None) -> sparse.csr_array:
        """The symmetric adjacency matrix, of at least so many nodes."""
        edges = self._edges
        if without:
            edges = edges[(np.sort(edges) != sorted(without)).any(1)]
        size, ends = max(least, edges.max(initial=0) + 1), np.vstack([edges, edges[:, ::-1]])
        return sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (size, size))


def edges_of(path: tuple[int, ...]) -> list[Edge]:
    return [edge(a, b) for a, b in pairwise(path)]


def pose_along(path: tuple[int, ...], poses: Mapping[Edge, Similarity]) -> Similarity:
    """The transform from the path's last station into its first."""
    pose = IDENTITY
    for a, b in pairwise(path):
        pose = pose @ (poses[b, a] if b > a else poses[a, b].inverse())
    return pose


def chained(links: Mapping[Edge, Similarity], reached: Mapping[int, int]) -> dict[int, Similarity]:
    """Poses in the first station's frame, given the station from which each is reached."""
    first, *others = reached
    poses = {first: IDENTITY}
    for node in others:
        poses[node] = poses[reached[node]] @ pose_along((reached[node], node), links)
    return poses


def components(ends: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` nodes, which those share that edges (m, 2) connect."""
    matrix = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    return csgraph.connected_components(matrix, directed=False)[1]


def spanning(ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows of the heaviest spanning forest of the edges (m, 2) whose weights are positive."""
    rows = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 0)]
    if len(rows) < 2:
        return rows
    # SciPy would add up the weights of edges with the same ends.
    rows = rows[np.sort(np.unique(ends[rows] @ [1 << 32, 1], return_index=True)[1])]
    ranks = sparse.csr_array((np.arange(len(rows)) + 1, tuple(ends[rows].T)), (ends.max() + 1,) * 2)
    return rows[csgraph.minimum_spanning_tree(ranks).data.astype(int) - 1]
