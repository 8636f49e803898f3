"""The placed stations in an upright frame, turned so that the site lies along its x axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.station.station import Station
from cloudreg.registration.station.structure.level import upright
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.survey.placing import Registration
from cloudreg_kernels.core.transforms import Similarity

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

    @classmethod
    def of(cls, done: Registration) -> "Scene":
        poses = {
            node: own.transform @ done.stations[node].from_file.inverse()
            for node, own in enumerate(done.survey.stations)
            if own.placed
        }
        plans = {node: plan for node in poses if (plan := done.stations[node].plan)}
        ups = np.reshape([poses[k].rotation @ x.levelling[2] for k, x in plans.items()], (-1, 3))
        up = np.median(ups, 0) if len(ups) > len(poses) / 2 else np.eye(3)[2]
        is_z = not np.linalg.norm(up) > 0.5 or abs(up[2]) > _NEARLY_PLUMB * np.linalg.norm(up)
        level = replace(IDENTITY, rotation=np.eye(3) if is_z else upright(up / np.linalg.norm(up)))
        samples = [(level @ pose, done.stations[node].sampled) for node, pose in poses.items()]
        turn = replace(IDENTITY, rotation=_along_the_site(samples)) @ level
        poses = {node: turn @ pose for node, pose in poses.items()}
        return cls(done.stations, poses, turn, done.survey.voxel)

    def walls(self, node: int, pose: Similarity | None = None) -> np.ndarray:
        """The points on a station's walls, from its own floor up to the top of a door."""
        pose, height = pose or self.poses[node], self.stations[node].scanner_height
        surface = self.stations[node].surface.sample(
            min(_MOST_POINTS // len(self.poses), _MOST_EACH)
        )
        is_wall = np.abs(surface.normals @ pose.rotation[2]) < _UPRIGHT
        if height:
            over_floor = surface.points @ pose.rotation[2] / height + 1
            is_wall &= (over_floor > _WALLS[0]) & (over_floor < _WALLS[1])
        return pose.apply(surface.points[is_wall])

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
            cells = set().union(*(self._floor(node, usual) for node in own))
            below = storeys[-1][1] if storeys else None
            if below is None or len(cells & below) > _ONE_OVER_ANOTHER * min(
                len(cells), len(below)
            ):
                storeys.append((own, cells))
            else:
                storeys[-1] = sorted(storeys[-1][0] + own), cells | below
        return [own for own, _ in storeys]

    def _floor(self, node: int, side: float) -> set[complex]:
        """The squares of the plan in which a station saw the floor that it stood on."""
        station, pose = self.stations[node], self.poses[node]
        points, height = station.sampled.points, station.scanner_height
        is_floor = station.sampled.normals @ pose.rotation[2] > _FLAT
        is_floor &= np.abs(points @ pose.rotation[2] + height) < _WALLS[0] * height
        return set(np.floor(pose.apply(points[is_floor]) / side) @ [1, 1j, 0])


def _along_the_site(samples: Sequence[tuple[Similarity, Surface]]) -> np.ndarray:
    """The turn about z that makes most walls run along the axes, and the site widest along x."""
    normals = np.concatenate([own.normals[:1000] @ pose.rotation.T for pose, own in samples])
    places = np.concatenate([pose.apply(own.points[:1000]) for pose, own in samples]) @ [1, 1j, 0]
    faces = normals[np.abs(normals[:, 2]) < _UPRIGHT] @ [1, 1j, 0]
    fourfold = np.sum(faces**4)
    for _ in range(4):  # towards the commonest direction, and away from the mean
        fourfold = np.sum(faces**4, where=np.abs(np.angle(faces**4 * np.conj(fourfold))) < 0.3)
    heading = np.exp(1j * np.angle(fourfold) / 4)
    if len(places) and (places / heading).imag.std() > (places / heading).real.std():
        heading *= 1j
    return np.array([[heading.real, heading.imag, 0], [-heading.imag, heading.real, 0], [0, 0, 1]])
