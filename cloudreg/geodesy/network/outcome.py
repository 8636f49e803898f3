"""What `adjust` returns."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cloudreg.geodesy.molenaar.datum import MOST_COORDINATES, Field
from cloudreg.geodesy.quality import GlobalTest, Quality
from cloudreg.outcomes import Placement, ScannerErrors
from cloudreg_kernels.core.errors import CloudregError


class Rejection(NamedTuple):
    """An observation that was removed as a blunder.

    Attributes:
        station: The station that made it, or "control".
        id: Its target.
        size: The length of the error that would explain the residuals.
        alike: Other observations that could as well have been the wrong one.
    """

    station: str
    id: str
    size: float
    alike: list[str]


@dataclass(frozen=True, eq=False)
class Network:
    """The result of `adjust`.

    Covariances are a priori where standard deviations were stated, and otherwise scaled by sigma0
    squared.

    Attributes:
        model: The stations' model.
        reference: The station that holds the datum, or "control".
        stations: In the order given.
        ids: Those of the n targets that placed stations see.
        points: The adjusted targets, shape (n, 3).
        covariances: Theirs, shape (n, 3, 3).
        overall: The global test.
        observations: The station and the id of each that was used. The control comes last.
        quality: The tests of those observations, each along its own station's axes.
        rejected: In the order of their removal.
        notes: Whatever was assumed or left out.
        doubts: Reasons not to trust the network as it stands.
        components: The variance components that were estimated, by kind of observation. That of
            "level" is a standard deviation in degrees.
        scanner: The scanner's errors, if they were taken out.
    """

    model: str
    reference: str
    stations: list[Placement]
    ids: list[str]
    points: np.ndarray
    covariances: np.ndarray
    overall: GlobalTest
    observations: list[tuple[str, str]]
    quality: Quality
    rejected: list[Rejection]
    notes: list[str]
    doubts: list[str]
    _covariance: Callable[[np.ndarray], np.ndarray] = field(repr=False)
    components: dict[str, float] = field(default_factory=dict)
    scanner: ScannerErrors | None = None
    _corrected: Collection[str] = field(default=(), repr=False)  # the stations that they concern

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight."""
        return self.overall.sigma0

    @property
    def sigmas(self) -> np.ndarray:
        """The standard deviations (n, 3) of the targets' coordinates."""
        return np.sqrt(np.maximum(np.diagonal(self.covariances, 0, 1, 2), 0))

    def as_field(self, ids: Sequence[str] | None = None) -> Field:
        """The targets of these ids, or all, with their full covariance, for `cloudreg.geodesy`."""
        numbers = {name: row for row, name in enumerate(self.ids)}
        names = self.ids if ids is None else [*map(str, ids)]
        if not set(names) <= numbers.keys() or not 0 < 3 * len(names) <= MOST_COORDINATES:
            raise CloudregError(
                f"a field is 1 to {MOST_COORDINATES // 3} of the network's own targets"
            )
        rows = np.array([numbers[name] for name in names])
        return Field(names, self.points[rows], self._covariance(rows))
