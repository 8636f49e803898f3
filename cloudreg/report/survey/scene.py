"""The placed stations in an upright frame, turned so that the site lies along its x axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.station.station import Station
from cloudreg.registration.station.structure.level import upright
from cloudreg.registration.survey.placing import Registration
from cloudreg.registration.work import Work
from cloudreg_kernels.core.transforms import Similarity

_STAGE = "drawing the plan"
_MOST_POINTS, _MOST_EACH = 1_500_000, 60_000
_UPRIGHT, _FLAT = 0.3, 0.95  # the most and the least that the normals of walls and floors rise
_NEARLY_PLUMB = np.cos(np.radians(3))
# Scanner heights: over the floor, between which walls are drawn; and from one storey to the next.
_WALLS, _STOREY = (0.15, 1.5), 1.3
_ONE_OVER_ANOTHER = 0.1  # of the smaller floor's area


@dataclass(frozen=True, eq=False)
class Scene:
    """Lengths are in the survey's unit."""

    stations: Sequence[Station]
    poses: dict[int, Similarity]  # from each placed station's voxels into the scene
    turn: Similarity  # from the survey's frame into the scene
    voxel: float
    work: Work
    removed: np.ndarray  # the scanner's errors that the delivered points are without

    @classmethod
    def of(cls, done: Registration, work: Work) -> "Scene":
        poses = {
            node: own.transform @ done.stations[node].from_file.inverse()
            for node, own in enumerate(done.survey.stations)
            if own.placed
        }
        turns = {node: x for node in poses if (x := done.stations[node].levelling) is not None}
        ups = np.reshape([poses[node].rotation @ x[2] for node, x in turns.items()], (-1, 3))
        up = np.median(ups, 0) if len(ups) > len(poses) / 2 else np.eye(3)[2]
        is_z = not np.linalg.norm(up) > 0.5 or abs(up[2]) > _NEARLY_PLUMB * np.linalg.norm(up)
        level = replace(IDENTITY, rotation=np.eye(3) if is_z else upright(up / np.linalg.norm(up)))
        samples = work.each(
            _STAGE, lambda k: work.run(_some, done.stations[k], level @ poses[k]), [*poses]
        )
        turn = replace(IDENTITY, rotation=_along_the_site(samples)) @ level
        poses = {node: turn @ pose for node, pose in poses.items()}
        removed = done.solution.problem.instrument.removed
        return cls(done.stations, poses, turn, done.survey.voxel, work, removed)

    def walls(self, node: int, pose: Similarity | None = None) -> np.ndarray:
        """The points on a station's walls, from its own floor up to the top of a door."""
        count = min(_MOST_POINTS // len(self.poses), _MOST_EACH)
        return self.work.run(_walls, self.stations[node], pose or self.poses[node], count)

    def all_walls(self, nodes: Sequence[int]) -> np.ndarray:
        return np.concatenate(self.work.each(_STAGE, self.walls, nodes))

    def surroundings(self, nodes: Sequence[int], is_close: bool) -> np.ndarray:
        """The corners (2, 3) of a box round these stations and the nearer part of what they saw."""
        places = np.array([self.poses[node].translation for node in nodes])
        seeing = (node for node in nodes if not self.stations[node].is_blank)
        radii = [self.stations[node].radius * self.poses[node].scale for node in seeing]
        radius = np.quantile(radii or [self.voxel], 0 if is_close else 0.25, method="lower")
        spread = np.ptp(places, axis=0).max()
        reach = np.clip(spread if is_close else radius, radius / 4, 0.7 * radius)
        reach = max(reach, 0.1 * spread)
        return np.array([places.min(0) - reach, places.max(0) + reach])

    @cached_property
    def storeys(self) -> list[list[int]]:
        """The stations of each storey, from the lowest. Sloping ground is one storey."""
        heights = {k: self.stations[k].scanner_height * x.scale for k, x in self.poses.items()}
        if not any(heights.values()):
            return [list(self.poses)]
        usual = float(np.median([height for height in heights.values() if height]))
        nodes = np.array(list(self.poses))
        floors = np.array([self.poses[k].translation[2] - (heights[k] or usual) for k in nodes])
        left, levels = floors, list[float]()
        while len(left):  # the commonest height first, so that stairs make no storey of their own
            crowds = (np.abs(left[:, None] - left) < usual / 4).sum(1)
            levels.append(left[crowds.argmax()])
            left = left[np.abs(left - levels[-1]) > _STOREY * usual]
        nearest = np.abs(floors[:, None] - np.sort(levels)).argmin(1)
        storeys: list[tuple[list[int], set[complex]]] = []
        for level in range(len(levels)):
            own = nodes[nearest == level].tolist()
            cells = set().union(*self.work.each(_STAGE, partial(self._floor, usual), own))
            below = storeys[-1][1] if storeys else None
            if below is None or len(cells & below) > _ONE_OVER_ANOTHER * min(
                len(cells), len(below)
            ):
                storeys.append((own, cells))
            else:
                storeys[-1] = sorted(storeys[-1][0] + own), cells | below
        return [own for own, _ in storeys]

    def _floor(self, side: float, node: int) -> set[complex]:
        return self.work.run(_floor, self.stations[node], self.poses[node], side)


def _walls(station: Station, pose: Similarity, count: int) -> np.ndarray:
    surface = station.surface.sample(count)
    is_wall = np.abs(surface.normals @ pose.rotation[2]) < _UPRIGHT
    if station.scanner_height:
        over_floor = surface.points @ pose.rotation[2] / station.scanner_height + 1
        is_wall &= (over_floor > _WALLS[0]) & (over_floor < _WALLS[1])
    return pose.apply(surface.points[is_wall])


def _floor(station: Station, pose: Similarity, side: float) -> set[complex]:
    """The squares of the plan in which a station saw the floor that it stood on."""
    points, height = station.sampled.points, station.scanner_height
    is_floor = station.sampled.normals @ pose.rotation[2] > _FLAT
    is_floor &= np.abs(points @ pose.rotation[2] + height) < _WALLS[0] * height
    return set(np.floor(pose.apply(points[is_floor]) / side) @ [1, 1j, 0])


def _some(station: Station, pose: Similarity) -> np.ndarray:
    """The points and the normals (2, n, 3) of a few samples, under the pose."""
    some = station.sampled
    return np.array([pose.apply(some.points[:1000]), some.normals[:1000] @ pose.rotation.T])


def _along_the_site(samples: Sequence[np.ndarray]) -> np.ndarray:
    """The turn about z that makes most walls run along the axes, and the site widest along x."""
    points, normals = np.concatenate(samples, 1)
    places = points @ [1, 1j, 0]
    faces = normals[np.abs(normals[:, 2]) < _UPRIGHT] @ [1, 1j, 0]
    fourfold = np.sum(faces**4)
    for _ in range(4):  # towards the commonest direction, and away from the mean
        fourfold = np.sum(faces**4, where=np.abs(np.angle(faces**4 * np.conj(fourfold))) < 0.3)
    heading = np.exp(1j * np.angle(fourfold) / 4)
    if len(places) and (places / heading).imag.std() > (places / heading).real.std():
        heading *= 1j
    return np.array([[heading.real, heading.imag, 0], [-heading.imag, heading.real, 0], [0, 0, 1]])
