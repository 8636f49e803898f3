"""Stations as numbered nodes, and the poses along the links between them."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from itertools import pairwise

from cloudreg.registration.pair.poses import IDENTITY
from cloudreg_kernels.core.transforms import Similarity

Edge = tuple[int, int]  # source and target; the source has the higher number


def edge(a: int, b: int) -> Edge:
    return max(a, b), min(a, b)


class Graph:
    def __init__(self, edges: Iterable[Edge] = ()) -> None:
        self.neighbours: defaultdict[int, list[int]] = defaultdict(list)
        for pair in edges:
            self.add(pair)

    def add(self, pair: Edge) -> None:
        self.neighbours[pair[0]].append(pair[1])
        self.neighbours[pair[1]].append(pair[0])

    def paths(self, start: int, without: Edge | None = None) -> dict[int, tuple[int, ...]]:
        """A shortest path from `start` to each node that it reaches, the nearest first."""
        found: dict[int, tuple[int, ...]] = {start: (start,)}
        queue = deque([start])
        while queue:
            node = queue.popleft()
            for other in self.neighbours[node]:
                if other not in found and edge(node, other) != without:
                    found[other] = (*found[node], other)
                    queue.append(other)
        return found

    def groups(self, count: int) -> list[frozenset[int]]:
        """For each of `count` nodes, all those that it is connected to."""
        found: dict[int, frozenset[int]] = {}
        for node in range(count):
            if node not in found:
                group = frozenset(self.paths(node))
                found.update(dict.fromkeys(group, group))
        return [found[node] for node in range(count)]


def edges_of(path: tuple[int, ...]) -> list[Edge]:
    return [edge(a, b) for a, b in pairwise(path)]


def pose_along(path: tuple[int, ...], poses: Mapping[Edge, Similarity]) -> Similarity:
    """The transform from the path's last station into its first."""
    pose = IDENTITY
    for a, b in pairwise(path):
        pose = pose @ (poses[b, a] if b > a else poses[a, b].inverse())
    return pose
