"""Which pairs of a survey to compare: all of them, up to a fixed number for each station."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, combinations, product

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.registration.layout.comparisons import MOST_COMPARED
from cloudreg.registration.layout.graph import Edge, edge
from cloudreg.registration.names import WALKED
from cloudreg.registration.station.station import Station

PAIRS_EACH = MOST_COMPARED // 2
MOST_UNORDERED = 200  # stations that are all compared if their names give no order
_LOOKED_AT = 512  # of the stations most like one


class Choice:
    """The likely partners of each station: its neighbours in the walk, and those most like it.

    The first are where a link is expected. The second close long loops, and are the rivals that
    a station could be mistaken for. `homes` give each station's group, within which none is chosen.
    """

    def __init__(self, stations: Sequence[Station], walk: Sequence[int]) -> None:
        self._stations = stations
        self._nodes = [node for node, one in enumerate(stations) if not one.is_blank]
        self._order = sorted(self._nodes, key=walk.__getitem__)

    def untried(self, homes: np.ndarray, tried: Collection[Edge] = ()) -> Iterator[Edge]:
        groups: dict[int, list[int]] = {}
        for node in self._nodes:
            groups.setdefault(homes[node], []).append(node)
        every = (
            edge(*pair) for ends in combinations(groups.values(), 2) for pair in product(*ends)
        )
        return (pair for pair in every if pair not in tried)

    def pairs(
        self, homes: np.ndarray, lost: np.ndarray, tried: Collection[Edge] = ()
    ) -> list[Edge]:
        """The likeliest pairs with a `lost` station, up to the allowance."""
        alike = _nearest({node: self._stations[node].likeness for node in self._nodes})
        likely = (
            x for x in chain(self._walked(), alike) if homes[x[0]] != homes[x[1]] and x not in tried
        )
        some = (self.untried(homes, tried), likely)
        every, likely = ((x for x in own if lost[x[0]] or lost[x[1]]) for own in some)
        return self._allowed(every, likely)

    def nearby(self, homes: np.ndarray, places: Mapping[int, np.ndarray]) -> list[Edge]:
        """The same among stations whose places in one frame are roughly known."""
        known = {node: places[node] for node in self._nodes if node in places}
        every = (edge(*pair) for pair in combinations(known, 2))
        likely = (x for x in chain(self._walked(), _nearest(known)) if known.keys() >= set(x))
        every, likely = ((x for x in own if homes[x[0]] != homes[x[1]]) for own in (every, likely))
        return self._allowed(every, likely)

    def _walked(self) -> Iterator[Edge]:
        return chain(*map(self._apart, range(1, WALKED + 1)))

    def _apart(self, steps: int) -> list[Edge]:
        return list(map(edge, self._order, self._order[steps:]))

    def _allowed(self, every: Iterable[Edge], likely: Iterable[Edge]) -> list[Edge]:
        """Every pair if the allowance covers them, or else the first of the likely ones."""
        chosen = _distinct(every, (allowed := PAIRS_EACH * len(self._nodes)) + 1)
        return sorted(chosen if len(chosen) <= allowed else _distinct(likely, allowed))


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
