"""The one scanner that made a network's observations, as the adjustment needs to know it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cloudreg.geodesy.network.observations import SET_UP, Observations
from cloudreg.io.scanner import SIZE, Mount
from cloudreg.io.units import Unit

_FARTHEST = 2000.0  # metres


class CloudSums(NamedTuple):
    """Normal equations for the errors from how clouds bend, whatever their poses.

    They are kept apart by the sources of error of `Links.shared`. Every point is in two.
    """

    normals: np.ndarray  # (sources, SIZE, SIZE)
    pulls: np.ndarray  # (sources, SIZE)


@dataclass(frozen=True, eq=False)
class Instrument:
    mounts: Mapping[int, Mount] = field(default_factory=dict)  # of the stations that have one
    # The errors that the sightings are corrected by. The links have been measured without them.
    removed: np.ndarray = field(default_factory=lambda: np.zeros(SIZE))
    # (SIZE, j): times its transpose, the mean square of the errors that are left.
    left: np.ndarray = field(default_factory=lambda: np.zeros((SIZE, 0)))
    in_clouds: CloudSums | None = None

    def corrected(self, seen: Observations) -> Observations:
        if not self.removed.any():
            return seen
        points = seen.points.copy()
        for mount, rows in self._rows(seen):
            points[rows] = mount.corrected(points[rows], self.removed)
        return replace(seen, points=points)

    def columns(self, seen: Observations) -> np.ndarray:
        """What a unit of each error adds (m, 3, SIZE) to the sightings."""
        columns = np.zeros((len(seen.points), 3, SIZE))
        for mount, rows in self._rows(seen):
            axes = np.tile(np.eye(3), (len(rows), 1))
            columns[rows] = mount.design(seen.points[rows].repeat(3, 0), axes).reshape(-1, 3, SIZE)
        return columns

    def _rows(self, seen: Observations) -> list[tuple[Mount, np.ndarray]]:
        """Each mount, and the sightings that its beams made."""
        stations = np.where(seen.kinds == SET_UP, -1, seen.station)
        order = np.argsort(stations, stable=True)
        own, starts = np.unique(stations[order], return_index=True)
        groups = zip(own.tolist(), np.split(order, starts[1:]))
        return [(self.mounts[station], rows) for station, rows in groups if station in self.mounts]


def mounts_of(seen: Observations, unit: Unit) -> dict[int, Mount]:
    """A scanner at the origin of each station, unless its targets lie beyond any one's reach."""
    ranges = np.linalg.norm(seen.points, axis=1) * unit.metres
    on_maps = set(seen.station[ranges > _FARTHEST].tolist())
    return dict.fromkeys(set(range(len(seen.stations))) - on_maps, Mount(unit.metres))
