"""Which points of the scans a delivery holds, and which of them are marked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cloudreg.delivery.spacing import Cubes
from cloudreg.delivery.stations import Placed
from cloudreg.delivery.views import Views
from cloudreg.io.cloud import MOVING, Cloud, rows_of
from cloudreg.io.converting import Sieve

KEEP, MARK, DROP = "keep", "mark", "drop"


@dataclass(frozen=True, eq=False)
class Limits:
    """In the survey's frame and unit."""

    box: np.ndarray | None = None  # (2, 3)
    max_range: float | None = None

    def hold(self, station: Placed, points: np.ndarray) -> np.ndarray:
        inside = np.ones(len(points), bool)
        for along, (low, high) in zip(points.T, () if self.box is None else self.box.T):
            inside &= (along >= low) & (along <= high)
        if self.max_range is not None:
            inside &= np.square(station.rays(points)).sum(0) <= self.max_range**2
        return inside


class Selection(Sieve):
    """For `converting.write`.

    Args:
        views: They must be taken already if what moved is dropped. To mark it, they are taken here.
    """

    def __init__(
        self,
        stations: Sequence[Placed],
        limits: Limits,
        cubes: Cubes | None,
        moving: str,
        views: Views,
    ) -> None:
        super().__init__()
        self._stations = {own.part.number: own for own in stations}
        self._limits, self._cubes, self._moving, self._views = limits, cubes, moving, views
        self._piece, self.moved = 0, 0
        self.adds = {MOVING: np.array([0, 1], np.uint8)} if moving == MARK else {}

    def see(self, number: int, points: np.ndarray) -> None:
        station = self._stations[number]
        if self._moving == MARK:
            self._views.take(station, points)
        rows, dropped = self._wanted(station, points)
        self.count, self.moved = self.count + len(rows), self.moved + dropped
        if self._cubes:
            self._cubes.offer(points, rows, station.scanner)

    def settle(self) -> None:
        if self._cubes:
            self.count = self._cubes.settle()

    def sifted(self, number: int, cloud: Cloud) -> Cloud:
        station, count = self._stations[number], len(cloud.points)
        if self._cubes:
            rows = np.flatnonzero(self._cubes.chosen(self._piece, count))
        else:
            rows = self._wanted(station, cloud.points)[0]
        cloud, self._piece = cloud if len(rows) == count else rows_of(cloud, rows), self._piece + 1
        if self._moving != MARK:
            return cloud
        marks = self._views.has_moved(station, cloud.points)
        self.moved += int(marks.sum())
        return replace(cloud, attributes={**cloud.attributes, MOVING: marks.view(np.uint8)})

    def _wanted(self, station: Placed, points: np.ndarray) -> tuple[np.ndarray, int]:
        """The rows that are in, and how many more would be if they had not moved."""
        rows = np.flatnonzero(self._limits.hold(station, points))
        if self._moving != DROP:
            return rows, 0
        has_moved = self._views.has_moved(station, points.take(rows, 0))
        return rows[~has_moved], int(has_moved.sum())
