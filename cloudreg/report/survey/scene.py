"""The placed stations' thinned points, in the reference's frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.outcomes import Survey
from cloudreg.registration.station.station import Station

_MOST_POINTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Scene:
    points: np.ndarray  # (n, 3), in random order, so that no station is drawn over all others
    normals: np.ndarray
    stations: np.ndarray  # (n,) each point's number
    places: dict[int, np.ndarray]  # of each placed scanner, or else of its points' median
    voxel: float

    @classmethod
    def of(cls, survey: Survey, stations: Sequence[Station]) -> "Scene":
        placed = [index for index, station in enumerate(survey.stations) if station.placed]
        parts, places = [], {}
        for index in placed:
            station = stations[index]
            pose = survey.stations[index].transform @ station.from_file.inverse()
            fine = station.surface.sample(_MOST_POINTS // len(placed))
            numbers = np.full(len(fine), index)
            parts.append((pose.apply(fine.points), fine.normals @ pose.rotation.T, numbers))
            places[index] = pose.apply(np.zeros(3))
        points, normals, numbers = map(np.concatenate, zip(*parts))
        order = np.random.default_rng(0).permutation(len(points))
        return cls(points[order], normals[order], numbers[order], places, survey.voxel)

    def box(self) -> np.ndarray:
        """The corners (2, 3) round the stations and nearly all their points."""
        places = np.array(list(self.places.values()))
        boxes = np.vstack([frame(x, self.voxel) for x in (places, self.points[:50_000]) if len(x)])
        return np.array([boxes.min(0), boxes.max(0)])


def frame(points: np.ndarray, voxel: float) -> np.ndarray:
    """The lowest and highest coordinates of all but the outermost points, with a margin."""
    low, high = np.quantile(points, [0.004, 0.996], axis=0)
    margin = 0.04 * np.max(high - low) + voxel
    return np.array([low - margin, high + margin])
