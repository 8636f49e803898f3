"""What is known of the stations' places without their clouds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.layout.model import Parameters
from cloudreg.registration.names import WALKED
from cloudreg.registration.pair.expected import Expected
from cloudreg.registration.pair.from_spots import Spots
from cloudreg_kernels.core.transforms import Similarity


@dataclass(frozen=True)
class Priors:
    walk: Sequence[int] = ()  # each station's place in the order of the names
    is_walked: bool = True  # unless the links show that the names are in another order
    near: Collection[Edge] = ()  # pairs that the user says were neighbours
    # From initial poses, and from the files' own frames.
    expected: Mapping[Edge, Expected] = field(default_factory=dict)
    spots: Sequence[Spots] = ()  # of the edits' joins

    @property
    def missing(self) -> float:
        """The share of the steps between the names at which numbers are left out."""
        return float(np.mean(np.diff(np.sort(self.walk)) > 1)) if self.walk else 0.0

    def on_neighbours(self, pair: Edge, model: Parameters) -> float:
        """What two stations earn for sharing surface, under any pose."""
        follow = len(self.walk) > 2 and self._steps(pair) == 1
        return model.told if pair in self.near else model.walk * follow

    def lead_to(self, pair: Edge) -> bool:
        """Whether there is a reason to look for the one station near the other."""
        return self._steps(pair) <= WALKED or pair in self.near

    def given(self, links: Collection[Edge]) -> "Priors":
        """The same, but not walked unless most of its steps are among those links."""
        steps = np.count_nonzero(np.diff(np.sort(self.walk)) == 1)
        linked = sum(self._steps(pair) == 1 for pair in links)
        return self if 2 * linked > steps else replace(self, is_walked=False)

    def on_pose(self, pair: Edge, pose: Similarity, model: Parameters) -> float:
        """What a pose earns for being the one that was given."""
        is_expected = pair in self.expected and self.expected[pair].suits(pose)
        is_joined = any(one.pair == pair and one.suit(pose) for one in self.spots)
        return max(model.told * is_expected, model.joined * is_joined)

    def _steps(self, pair: Edge) -> float:
        is_known = self.walk and self.is_walked
        return abs(self.walk[pair[0]] - self.walk[pair[1]]) if is_known else np.inf
