"""What `adjust` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cloudreg.geodesy.molenaar.datum import MOST_COORDINATES, Field
from cloudreg.geodesy.quality import GlobalTest, Quality
from cloudreg.outcomes import Placement
from cloudreg_kernels.core.errors import CloudregError

CONTROL = "control"  # stands for the station, where an observation is a control point


class Rejection(NamedTuple):
    station: str
    id: str
    size: float  # the error that would explain the residuals
    alike: list[str]  # other observations that could as well have been the wrong one


@dataclass(frozen=True, eq=False)
class Network:
    """Covariances are a priori where standard deviations were stated, else scaled by sigma0^2."""

    model: str
    reference: str  # the station that holds the datum, or "control"
    stations: list[Placement]  # in the order given
    ids: list[str]  # of the targets that placed stations see
    points: np.ndarray  # (n, 3)
    covariances: np.ndarray  # (n, 3, 3)
    overall: GlobalTest
    observations: list[tuple[str, str]]  # the station and id of each that was used, control last
    quality: Quality  # of those, along each one's own axes
    rejected: list[Rejection]  # in the order of their removal
    notes: list[str]
    doubts: list[str]  # reasons not to trust it as it stands
    _covariance: Callable[[np.ndarray], np.ndarray] = field(repr=False)

    @property
    def sigma0(self) -> float:
        return self.overall.sigma0

    @property
    def sigmas(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covariances, 0, 1, 2), 0))

    def as_field(self, ids: Sequence[str] | None = None) -> Field:
        """Targets with their full covariance, for `cloudreg.geodesy`."""
        numbers = {name: row for row, name in enumerate(self.ids)}
        names = self.ids if ids is None else [*map(str, ids)]
        if not set(names) <= numbers.keys() or not 0 < 3 * len(names) <= MOST_COORDINATES:
            raise CloudregError(
                f"a field is 1 to {MOST_COORDINATES // 3} of the network's own targets"
            )
        rows = np.array([numbers[name] for name in names])
        return Field(names, self.points[rows], self._covariance(rows))
