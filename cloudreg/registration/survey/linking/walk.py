"""What the order of the stations' names says of a pose, and whether it is that of the walk."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking.groups import Candidate, Group, is_within
from cloudreg.registration.survey.linking.rivals import Rivals

WALKED = 8  # steps of the walk, within which all stations are compared


def steps_apart(order: Sequence[int], steps: int) -> list[Edge]:
    """The pairs that lie so many steps apart in that order of the stations."""
    return list(map(edge, order, order[steps:]))


class Unsettled:
    """The stations that fit with a neighbour in the walk, but could not be joined to it.

    Of the pairs that are far apart in the walk, a large survey compares only some. A station that
    fits in two places close by will fit in many of those too, and the lack of a rival there proves
    nothing. So its distant poses are set aside.

    Args:
        homes: The current group of each station.
    """

    def __init__(self, order: Sequence[int], homes: Mapping[int, Group]) -> None:
        self.is_sampled = False  # whether only some of the distant pairs were compared
        self._places, self._homes = {node: place for place, node in enumerate(order)}, homes
        self._partners: defaultdict[int, set[int]] = defaultdict(set)

    def is_distant(self, link: Candidate) -> bool:
        """Whether it was found by the clouds alone, for a pair that is one of a sample."""
        steps = abs(self._places[link.pair[0]] - self._places[link.pair[1]])
        return self.is_sampled and steps > WALKED and not (link.expected or link.fit.targets)

    def note(self, link: Candidate) -> None:
        """Take in a link that fits, but has a rival."""
        if not self.is_distant(link):
            for node, partner in (link.pair, link.pair[::-1]):
                self._partners[node].add(partner)

    def sets_aside(self, link: Candidate) -> bool:
        return self.is_distant(link) and any(
            self._homes[partner] is not self._homes[node]
            for node in link.pair
            for partner in self._partners[node]
        )


@dataclass(frozen=True, eq=False)
class Assembly:
    """The groups at one moment, and the order of the stations by their names."""

    homes: Mapping[int, Group]
    order: Sequence[int]
    stations: Sequence[Station]
    rivals: Rivals
    compared: Collection[Edge]  # the pairs that were searched; held ones, for instance, were not
    _ruled_out: dict[Candidate, bool] = field(default_factory=dict)

    @cached_property
    def follows_the_names(self) -> bool:
        """Whether stations are linked with the next by name, and far less with any other."""

        def share(pairs: list[Edge]) -> float:
            pairs = [pair for pair in pairs if pair in self.compared]
            known = (self.rivals.candidates(pair) for pair in pairs)
            linked = sum(any(x.fault is None and self.holds(x) for x in some) for some in known)
            return linked / max(len(pairs), 1)

        near, far = (share(steps_apart(self.order, k)) for k in (1, len(self.order) // 2))
        return near > max(limits.LEAST_WALKED, limits.WALKED_OVER_CHANCE * far)

    def holds(self, link: Candidate) -> bool:
        """Whether the link's two stations stood as it puts them."""
        source, target = link.pair
        if (group := self.homes[source]) is not self.homes[target]:
            return False
        gaps = np.linalg.solve(group.poses[target], group.poses[source]) - link.matrix
        return bool(is_within(gaps, self.stations[source], np.linalg.norm(link.matrix[:3, 3])))

    def rules_out(self, link: Candidate) -> bool:
        """Whether both the assembly and the walk put the link's two stations elsewhere."""
        if link not in self._ruled_out:
            source, target = link.pair
            steps = abs(self._places[source] - self._places[target])
            is_far = self.homes[source] is self.homes[target] and steps > limits.NEAR_IN_WALK
            self._ruled_out[link] = is_far and self.follows_the_names and not self.holds(link)
        return self._ruled_out[link]

    @cached_property
    def _places(self) -> dict[int, int]:
        return {node: place for place, node in enumerate(self.order)}
