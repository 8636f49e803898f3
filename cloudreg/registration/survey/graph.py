"""Stations as numbered nodes, and the poses along the links between them."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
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

    def reached(self, start: int, without: Edge | None = None) -> dict[int, int]:
        """The nodes that `start` reaches, from the nearest, each with the one before it."""
        return dict(self._spreading(start, without))

    def path(self, start: int, end: int, without: Edge | None = None) -> tuple[int, ...]:
        """A shortest path with both its ends, or an empty one if there is none."""
        before = {}
        for node, previous in self._spreading(start, without):
            before[node] = previous
            if node == end:
                back = [end]
                while back[-1] != start:
                    back.append(before[back[-1]])
                return tuple(reversed(back))
        return ()

    def _spreading(self, start: int, without: Edge | None) -> Iterator[tuple[int, int]]:
        seen, queue = {start}, deque([start])
        yield start, start
        while queue:
            node = queue.popleft()
            for other in self.neighbours[node]:
                if other not in seen and edge(node, other) != without:
                    seen.add(other)
                    queue.append(other)
                    yield other, node

    def groups(self, count: int) -> list[frozenset[int]]:
        """For each of `count` nodes, all those that it is connected to."""
        found: dict[int, frozenset[int]] = {}
        for node in range(count):
            if node not in found:
                group = frozenset(self.reached(node))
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
