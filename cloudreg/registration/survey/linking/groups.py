"""Groups of linked stations, and the ways to join two of them.

Poses here are 4x4 matrices, since many thousands are multiplied.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair import verdict
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A pose that may link two stations."""

    pair: Edge
    fit: PairFit
    expected: bool = False  # whether it was known beforehand, and is not the luckiest of many

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.fit.pose.matrix

    @cached_property
    def fault(self) -> str | None:
        """Why the pose cannot be accepted even with no rival, or None."""
        return verdict.fault(self.fit, self.expected)

    @cached_property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """A key that sorts candidates from the best to the worst."""
        return self.fault is not None, not self.expected, not self.fit.targets, self.fit.cost


@dataclass(frozen=True, eq=False)
class Group:
    poses: Mapping[int, np.ndarray]  # from each station into the group's frame

    def __len__(self) -> int:
        return len(self.poses)

    def __contains__(self, node: int) -> bool:
        return node in self.poses

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.array(list(self.poses))

    @cached_property
    def stacked(self) -> np.ndarray:
        return np.array(list(self.poses.values()))

    def has_one_end_of(self, pair: Edge) -> bool:
        """Whether just one of the two stations is in the group."""
        return (pair[0] in self.poses) != (pair[1] in self.poses)

    def part(self, nodes: Iterable[int]) -> "Group":
        return Group({node: self.poses[node] for node in sorted(nodes)})


@dataclass(frozen=True, eq=False)
class Join:
    """Two groups, put together by a candidate from a station of `source` to one of `target`."""

    candidate: Candidate
    source: Group
    target: Group

    @cached_property
    def matrix(self) -> np.ndarray:
        """The transform from the frame of `source` into that of `target`."""
        ours, theirs = self.candidate.pair
        back = np.linalg.inv(self.source.poses[ours])
        return self.target.poses[theirs] @ self.candidate.matrix @ back

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix)

    def other(self, group: Group) -> Group:
        return self.target if group is self.source else self.source

    def out_of(self, group: Group) -> np.ndarray:
        """The transform from the frame of one of the two groups into that of the other."""
        return self.matrix if group is self.source else self._inverse

    def end_in(self, group: Group) -> int:
        return self.candidate.pair[group is not self.source]

    def joined(self) -> Group:
        """The two groups as one, in the frame of the larger."""
        small = min(self.source, self.target, key=len)
        moved = {node: self.out_of(small) @ pose for node, pose in small.poses.items()}
        return Group({**self.other(small).poses, **moved})


class ByGroups(dict[Key, Value]):
    """What is known of some groups, until one of them is no more."""

    def __init__(self) -> None:
        self._groups: dict[Key, Sequence[Group]] = {}
        self._keys: defaultdict[Group, set[Key]] = defaultdict(set)

    def keep(self, key: Key, value: Value, *groups: Group) -> None:
        self[key], self._groups[key] = value, groups
        for group in groups:
            self._keys[group].add(key)

    def clear(self) -> None:
        super().clear()
        self._groups.clear()
        self._keys.clear()

    def forget(self, gone: Group) -> None:
        for key in self._keys.pop(gone, ()):
            del self[key]
            for group in self._groups.pop(key):
                self._keys.get(group, set()).discard(key)


class Places:
    """The distinct places at which joins put two groups."""

    def __init__(self, a: Group, b: Group, stations: Sequence[Station]) -> None:
        self._groups, self._stations = (a, b), stations
        self._matrices = np.empty((0, 2, 4, 4))  # out of each group
        self._ends = np.empty((0, 2, 3))  # where the linked stations stand in each

    def add(self, join: Join) -> bool:
        """Keep the join's place if it is a new one, and say whether it is."""
        ends = np.array([group.poses[join.end_in(group)][:3, 3] for group in self._groups])
        node, side = join.candidate.pair[0], self._groups.index(join.source)
        gaps = (self._matrices[:, side] - join.matrix) @ join.source.poses[node]
        levers = np.sqrt(np.square(self._ends - ends).sum(2).max(1))
        if is_within(gaps, self._stations[node], levers).any():
            return False
        matrices = [[join.out_of(group) for group in self._groups]]
        self._matrices, self._ends = (
            np.vstack([self._matrices, matrices]),
            np.vstack([self._ends, [ends]]),
        )
        return True


def same_place(
    join: Join, group: Group, matrix: np.ndarray, lever: float, stations: Sequence[Station]
) -> bool:
    """Whether another pose of one of the join's groups puts the linked station where the join does.

    Args:
        lever: How far from that link the pose was measured, since a chain of links drifts.
    """
    node = join.end_in(group)
    return bool(is_within((matrix - join.out_of(group)) @ group.poses[node], stations[node], lever))


def is_within(gaps: np.ndarray, station: Station, lever: Any) -> np.ndarray:
    """Whether two poses of a station, whose matrices differ by `gaps` (..., 4, 4), are one."""
    moves = gaps[..., :3, :3] @ station.outline.T + gaps[..., :3, 3:]
    return np.square(moves).sum((-2, -1)) < len(station.outline) * tolerance(station, lever) ** 2


def tolerance(station: Station, lever: Any) -> Any:
    """The RMS distance within which two poses of a station are one, at one lever or many."""
    return limits.SAME_PLACE * station.voxel + limits.DRIFT * lever


def apart_in(group: Group, a: Join, b: Join) -> float:
    """The distance between the two joins' stations in a group that both have."""
    first, second = (group.poses[join.end_in(group)][:3, 3] for join in (a, b))
    return math.dist(first.tolist(), second.tolist())
