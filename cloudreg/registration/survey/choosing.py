"""Which pairs of a survey to compare: all of them, up to a fixed number for each station."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, combinations

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking.groups import Group
from cloudreg.registration.survey.linking.walk import WALKED, steps_apart

PAIRS_EACH = 24  # so up to 49 stations are each compared with all others
MOST_UNORDERED = 200  # stations that are all compared if their names give no order
_LOOKED_AT = 512  # of the stations most like one


class Choice:
    """The likely partners of each station: its neighbours in the walk, and those most like it.

    The first are where a link is expected. The second close long loops, and are the rivals that
    a station could be mistaken for.
    """

    def __init__(self, stations: Sequence[Station], walk: Sequence[int]) -> None:
        self._stations = stations
        self._nodes = [node for node, one in enumerate(stations) if not one.is_blank]
        self.order = sorted(self._nodes, key=walk.__getitem__)

    def pairs(self, groups: Sequence[Group]) -> list[Edge]:
        """Pairs that no group holds together, the likeliest up to the survey's allowance."""
        return self._allowed(untried(groups, ()), _open(self._likely(), groups, ()))

    def more_pairs(
        self, lost: Collection[Group], groups: Sequence[Group], tried: Collection[Edge]
    ) -> list[Edge]:
        """Up to as many again, between a `lost` group and another of the groups."""
        nodes = {node for group in lost for node in group.poses}
        every = (edge(a, b) for a in sorted(nodes) for b in self._nodes)
        likely = (pair for pair in self._likely() if not nodes.isdisjoint(pair))
        return self._allowed(_open(every, groups, tried), _open(likely, groups, tried))

    def nearby(self, groups: Sequence[Group], places: Mapping[int, np.ndarray]) -> list[Edge]:
        """The same among stations whose places in one frame are roughly known."""
        lacking = set(self._nodes) - places.keys()
        known = {node: places[node] for node in self._nodes if node in places}
        groups = [x.part(x.poses.keys() - lacking) for x in groups]
        walked = (pair for pair in self._walked() if lacking.isdisjoint(pair))
        return self._allowed(untried(groups, ()), _open(chain(walked, _nearest(known)), groups, ()))

    def _allowed(self, every: Iterable[Edge], likely: Iterable[Edge]) -> list[Edge]:
        """Every pair if the allowance covers them, and otherwise the first of the likely ones."""
        allowed = PAIRS_EACH * len(self._nodes)
        chosen = _distinct(every, allowed + 1)
        return sorted(chosen if len(chosen) <= allowed else _distinct(likely, allowed))

    def _likely(self) -> Iterator[Edge]:
        yield from self._walked()
        yield from _nearest({node: self._stations[node].likeness for node in self._nodes})

    def _walked(self) -> Iterator[Edge]:
        # Those that are half the survey apart show what chance would give.
        for steps in (*range(1, WALKED + 1), len(self.order) // 2):
            yield from steps_apart(self.order, steps)


def untried(groups: Sequence[Group], tried: Collection[Edge]) -> Iterator[Edge]:
    """All the pairs that no group holds together, but for those."""
    ends = combinations(filter(len, groups), 2)
    every = (edge(a, b) for ours, theirs in ends for a in ours.poses for b in theirs.poses)
    return (pair for pair in every if pair not in tried)


def _open(
    pairs: Iterable[Edge], groups: Sequence[Group], tried: Collection[Edge]
) -> Iterator[Edge]:
    """Those of the pairs that are `untried`."""
    home = {node: group for group in groups for node in group.poses}
    return (pair for pair in pairs if home[pair[0]] is not home[pair[1]] and pair not in tried)


def _distinct(pairs: Iterable[Edge], most: int) -> set[Edge]:
    found: set[Edge] = set()
    for pair in pairs:
        found.add(pair)
        if len(found) == most:
            break
    return found


def _nearest(places: Mapping[int, np.ndarray]) -> Iterator[Edge]:
    """Each station with its nearest, then each with its second nearest, and so on."""
    nodes, points = np.array(list(places)), np.array(list(places.values()))
    for others in nodes[cKDTree(points).query(points, min(len(nodes), _LOOKED_AT))[1]].T:
        yield from (edge(a, b) for a, b in zip(nodes.tolist(), others.tolist()) if a != b)
