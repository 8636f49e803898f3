"""Whether the stations' names give the order of the walk, as the assembled survey shows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking.groups import Candidate, Group, is_within
from cloudreg.registration.survey.linking.rivals import Rivals


def steps_apart(order: Sequence[int], steps: int) -> list[Edge]:
    """The pairs that lie so many steps apart in that order of the stations."""
    return list(map(edge, order, order[steps:]))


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
