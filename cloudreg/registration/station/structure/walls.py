"""A wall as a scanner at the origin saw it, and the openings that its beams went through."""

from functools import cached_property

import numpy as np
from scipy.ndimage import label

from cloudreg.registration.station.structure.planes import Planes
from cloudreg.registration.station.surface import Surface

THICKEST = 1.625  # voxels; what is deeper lies behind the wall
ACROSS = 0.3  # a cosine with the wall's normal; a surface with less runs across the wall
FEWEST_POINTS = 12  # that make an opening or a threshold
_IMAGE, _CELL = 256, 0.75  # the wall's plane as an image: cells across, and voxels to a cell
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
        crossed, cells = np.zeros((_IMAGE, _IMAGE), bool), self._cells(behind)
        crossed[cells] = True
        # Close the gaps between the points, but not the strip of wall between a mirror and a door.
        image, _ = label(crossed | (_widened(crossed) & ~self._face))
        return image, image[cells]

    def beams_through(self, opening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scan's points behind an opening, and the ranges at which their beams crossed it."""
        behind = np.flatnonzero(self._depths > THICKEST)
        behind = behind[_widened(opening)[self._cells(self._scan.points[behind])]]
        points = self._scan.points[behind]
        return behind, np.linalg.norm(points, axis=1) * self.offset / (points @ self.normal)

    def share_framed(self, opening: np.ndarray) -> float:
        """The share of the sectors about the opening's middle that have some of the wall nearby."""
        inside = _places(_widened(opening))
        arms = _places(self._face) - inside.mean()
        arms = arms[np.abs(arms) < 1.5 * np.abs(inside - inside.mean()).max()]
        sectors = np.floor(np.angle(arms) * (_SECTORS / (2 * np.pi))).astype(int) % _SECTORS
        return np.count_nonzero(np.bincount(sectors)) / _SECTORS

    def has_door_at(self, opening: np.ndarray, planes: Planes, samples: Surface) -> bool:
        """Whether a floor runs through. The room beyond a door may well mirror this one."""
        room = samples[np.flatnonzero(self.depths(samples.points) < 0)]
        counts = np.bincount(planes.numbers(room.points, room.normals, self.voxel) + 1)[1:]
        floors = np.flatnonzero(counts >= _LEAST_FLOOR * len(samples))
        sill = self._scan[np.flatnonzero((self._depths > 0.25) & (self._depths < 1))]
        sill = sill[np.flatnonzero(np.abs(sill.normals @ self.normal) < ACROSS)]
        on_floor = np.isin(planes.numbers(sill.points, sill.normals, self.voxel / 4), floors)
        inside = _widened(opening)[self._cells(sill.points)]
        return bool(np.sum(on_floor & inside) >= FEWEST_POINTS)

    @cached_property
    def _depths(self) -> np.ndarray:
        return self.depths(self._scan.points)

    @cached_property
    def _face(self) -> np.ndarray:
        """An image of the scan's points on the wall."""
        near = np.flatnonzero(np.abs(self._depths) < 0.5)
        near = near[self._scan.normals.take(near, 0) @ self.normal > 0.9]
        image = np.zeros((_IMAGE, _IMAGE), bool)
        image[self._cells(self._scan.points.take(near, 0))] = True
        return image

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the beams to points on or behind the wall meet it."""
        crossings = points @ self._axes.T * (self.offset / (points @ self.normal))[:, None]
        row, column = np.clip(crossings.T / (_CELL * self.voxel) + _IMAGE / 2, 0, _IMAGE - 1)
        return row.astype(int), column.astype(int)


def _widened(image: np.ndarray) -> np.ndarray:
    """With the eight cells round each. SciPy's dilation is far slower."""
    tall = image.copy()
    tall[1:] |= image[:-1]
    tall[:-1] |= image[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def _places(image: np.ndarray) -> np.ndarray:
    """Its marked cells, as complex numbers."""
    rows, columns = np.divmod(np.flatnonzero(image), _IMAGE)
    return rows + 1j * columns
