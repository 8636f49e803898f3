"""A wall as a scanner at the origin saw it, and the openings that its beams went through."""

from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation, label

from cloudreg.registration.station.structure.planes import Planes
from cloudreg.registration.station.surface import Surface

THICKEST = 1.625  # voxels; what is deeper lies behind the wall
ACROSS = 0.3  # a cosine with the wall's normal; a surface with less runs across the wall
FEWEST_POINTS = 12  # that make an opening or a threshold
_IMAGE, _CELL = 256, 0.75  # the wall's plane as an image: cells across, and voxels to a cell
_AROUND = np.ones((3, 3), bool)
_SECTORS = 16
_LEAST_FLOOR = 0.03  # share of the samples, all in front of the wall; a sill or a desk has less


class Wall:
    """The plane normal . x = offset, whose normal faces the scanner. Openings are images of it."""

    def __init__(self, normal: np.ndarray, offset: float, scan: Surface, voxel: float) -> None:
        self.normal, self.offset = (normal, offset) if offset < 0 else (-normal, -offset)
        self.voxel, self._scan = voxel, scan
        self._axes = np.linalg.svd(normal[None])[2][1:]

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Behind the wall's face, in voxels."""
        return (self.offset - points @ self.normal) / self.voxel

    def openings(self, behind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An image that numbers the openings which these points were seen through, and theirs."""
        crossed, solid = np.zeros((2, _IMAGE, _IMAGE), bool)
        cells = self._cells(behind)
        crossed[cells], solid[self._face] = True, True
        # Close the gaps between the points, but not the strip of wall between a mirror and a door.
        image, _ = label(crossed | (binary_dilation(crossed, _AROUND) & ~solid))
        return image, image[cells]

    def beams_through(self, opening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scan's points behind an opening, and the ranges at which their beams crossed it."""
        behind = np.flatnonzero(self._depths > THICKEST)
        behind = behind[binary_dilation(opening, _AROUND)[self._cells(self._scan.points[behind])]]
        points = self._scan.points[behind]
        return behind, np.linalg.norm(points, axis=1) * self.offset / (points @ self.normal)

    def share_framed(self, opening: np.ndarray) -> float:
        """The share of the sectors about the opening's middle that have some of the wall nearby."""
        rows, columns = self._face
        inside = np.argwhere(binary_dilation(opening, _AROUND)) @ [1, 1j]
        arms = rows + 1j * columns - inside.mean()
        arms = arms[np.abs(arms) < 1.5 * np.abs(inside - inside.mean()).max()]
        return len(np.unique(np.angle(arms) // (2 * np.pi / _SECTORS) % _SECTORS)) / _SECTORS

    def has_door_at(self, opening: np.ndarray, planes: Planes, samples: Surface) -> bool:
        """Whether a floor runs through. The room beyond a door may well mirror this one."""
        room = samples[np.flatnonzero(self.depths(samples.points) < 0)]
        counts = np.bincount(planes.numbers(room.points, room.normals, self.voxel) + 1)[1:]
        floors = np.flatnonzero(counts >= _LEAST_FLOOR * len(samples))
        sill = self._scan[np.flatnonzero((self._depths > 0.25) & (self._depths < 1))]
        sill = sill[np.flatnonzero(np.abs(sill.normals @ self.normal) < ACROSS)]
        on_floor = np.isin(planes.numbers(sill.points, sill.normals, self.voxel / 4), floors)
        inside = binary_dilation(opening, _AROUND)[self._cells(sill.points)]
        return bool(np.sum(on_floor & inside) >= FEWEST_POINTS)

    @cached_property
    def _depths(self) -> np.ndarray:
        return self.depths(self._scan.points)

    @cached_property
    def _face(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of the scan's points on the wall."""
        near = np.flatnonzero(np.abs(self._depths) < 0.5)
        near = near[self._scan.normals.take(near, 0) @ self.normal > 0.9]
        return self._cells(self._scan.points.take(near, 0))

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the beams to points on or behind the wall meet it."""
        crossings = points @ self._axes.T * (self.offset / (points @ self.normal))[:, None]
        row, column = np.clip(crossings.T / (_CELL * self.voxel) + _IMAGE / 2, 0, _IMAGE - 1)
        return row.astype(int), column.astype(int)
