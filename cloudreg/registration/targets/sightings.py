"""The targets that one station saw, whether they were found in its cloud or listed by the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cloudreg.geodesy.network.observations import LISTED, Observations
from cloudreg.outcomes import Target
from cloudreg_kernels.core.transforms import Similarity


@dataclass(frozen=True, eq=False)
class Sightings:
    kinds: np.ndarray = field(default_factory=lambda: np.zeros(0, object))
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    sigmas: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # 0 where none is stated
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(0))  # no two stand closer than this
    ids: np.ndarray | None = None  # those that the user gave
    found: Sequence[Target] = ()  # otherwise, in the file's coordinates
    earlier_ids: Sequence[str] = ()  # of those found, from before some were dropped

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def of(cls, targets: Sequence[Target], board_size: float) -> "Sightings":
        return cls(
            np.array([target.kind for target in targets], object),
            np.reshape([target.centre for target in targets], (-1, 3)),
            np.reshape([target.sigmas for target in targets], (-1, 3)),
            np.nan_to_num([target.diameter for target in targets], nan=board_size),
            found=targets,
        )

    @classmethod
    def listed(cls, seen: Observations, station: str) -> "Sightings":
        own = seen.only(np.array(seen.stations, object)[seen.station] == station)
        count, ids = len(own.points), np.array(own.ids, object)[own.target]
        return cls(
            np.full(count, LISTED, object),
            own.points,
            own.sigmas * own.stated,
            np.zeros(count),
            ids,
        )

    def rescaled(self, change: Similarity) -> "Sightings":
        """In coordinates that differ by a shift and a unit."""
        return replace(
            self,
            points=change.apply(self.points),
            sigmas=self.sigmas * change.scale,
            sizes=self.sizes * change.scale,
        )

    def only(self, rows: Sequence[int], ids: Sequence[str]) -> "Sightings":
        """These rows. If they were found, they keep the `ids` that all rows have so far."""
        kept = np.array(rows, int)
        return Sightings(
            self.kinds[kept],
            self.points[kept],
            self.sigmas[kept],
            self.sizes[kept],
            ids=None if self.ids is None else self.ids[kept],
            found=[self.found[row] for row in rows if self.found],
            earlier_ids=[ids[row] for row in rows if ids],
        )

    def could_be(self, other: "Sightings") -> np.ndarray:
        """(m, n): whether each of ours could be each of the other's."""
        if self.ids is not None and other.ids is not None:
            return self.ids[:, None] == other.ids
        return self.kinds[:, None] == other.kinds
