"""Ghosts: what a scanner records behind a mirror or a pane of glass.

A reflected beam is stored as if it had gone straight on. So a ghost is the station's own scene,
reflected in the plane of what looks like a hole in a wall. Neither the ghost nor the empty space
in front of it is there. A mirror may also show only what the scanner did not see itself. So a
view through a pane that could be a reflection is dropped too.
"""

import numpy as np
from scipy.ndimage import binary_dilation, label

from cloudreg.batch.device import in_float64
from cloudreg.registration import limits
from cloudreg.registration.station.planes import Planes
from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.scans.evidence import Tolerances, classify
from cloudreg_kernels.scans.lookup import Samples, Table
from cloudreg_kernels.transforms import Similarity

# Where the pane may be, behind the wall's face, in voxels: from a mirror on it to a deep window.
_DEPTHS = np.arange(-0.25, 1.7, 0.125)
_IMAGE, _CELL = 256, 0.75  # the wall's plane as an image: cells across, and voxels to a cell
_FEWEST_SAMPLES = 12
_TELLING = 0.3  # a cosine with the wall's normal; a surface with less is its own reflection
_SECTORS = 16


def ranges_to_panes(
    every: Surface, drawn: Surface, samples: Samples, table: Table, planes: Planes, voxel: float
) -> np.ndarray:
    """For each of the scan's points, the range at which its beam was reflected; infinity if not.

    Args:
        drawn: The `samples`, without their padding.
    """
    points, ranges = every.points, np.full(len(every), np.inf)
    for normal, offset in zip(planes.normals, planes.offsets):
        normal, offset = (normal, offset) if offset < 0 else (-normal, -offset)
        wall = _Wall(normal, offset, voxel)
        for opening, is_sure in _reflecting_openings(wall, drawn, samples, table):
            least = limits.LEAST_FRAMED_IF_SURE if is_sure else limits.LEAST_FRAMED
            framed = wall.share_framed(opening, every) >= least
            if framed and not wall.has_door_at(opening, every, planes):
                behind = np.flatnonzero(points @ normal < offset - _DEPTHS[-1] * voxel)
                behind = behind[opening[wall.cells(points[behind])]]
                crossing = (
                    np.linalg.norm(points[behind], axis=1) * offset / (points[behind] @ normal)
                )
                ranges[behind] = np.minimum(ranges[behind], crossing)
    return ranges


class _Wall:
    """The plane normal . x = offset, whose normal faces the scanner at the origin."""

    def __init__(self, normal: np.ndarray, offset: float, voxel: float) -> None:
        self.normal, self.offset, self.voxel = normal, offset, voxel
        self._axes = np.linalg.svd(normal[None])[2][1:]

    def cells(self, behind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the beams to points behind the wall went through it."""
        crossings = behind @ self._axes.T * (self.offset / (behind @ self.normal))[:, None]
        row, column = np.clip(crossings.T / (_CELL * self.voxel) + _IMAGE / 2, 0, _IMAGE - 1)
        return row.astype(int), column.astype(int)

    def share_framed(self, opening: np.ndarray, every: Surface) -> float:
        """The share of the sectors about the opening's middle that have some of the wall nearby."""
        near = np.flatnonzero(np.abs(every.points @ self.normal - self.offset) < self.voxel / 2)
        rows, columns = self.cells(every.points[near[every.normals[near] @ self.normal > 0.9]])
        inside = np.argwhere(opening) @ [1, 1j]
        arms = rows + 1j * columns - inside.mean()
        arms = arms[np.abs(arms) < 1.5 * np.abs(inside - inside.mean()).max()]
        return len(np.unique(np.angle(arms) // (2 * np.pi / _SECTORS) % _SECTORS)) / _SECTORS

    def has_door_at(self, opening: np.ndarray, every: Surface, planes: Planes) -> bool:
        """Whether a floor runs through. The room beyond a door may well mirror this one."""
        depths = (self.offset - every.points @ self.normal) / self.voxel
        sill = every[np.flatnonzero((depths > 0.25) & (depths < 1))]
        sill = sill[np.flatnonzero(np.abs(sill.normals @ self.normal) < _TELLING)]
        on_floor = planes.numbers(sill.points, sill.normals, self.voxel / 4) >= 0
        return bool(np.sum(on_floor & opening[self.cells(sill.points)]) >= _FEWEST_SAMPLES)

    def reflections(self) -> Similarity:
        mirror = np.eye(3) - 2 * np.outer(self.normal, self.normal)
        shifts = 2 * np.outer(self.offset - _DEPTHS * self.voxel, self.normal)
        parts = np.ones(len(_DEPTHS)), np.tile(mirror, (len(_DEPTHS), 1, 1)), shifts
        return Similarity(*map(np.float32, parts))


def _reflecting_openings(
    wall: _Wall, drawn: Surface, samples: Samples, table: Table
) -> list[tuple[np.ndarray, bool]]:
    """An image of each opening whose view could be a reflection, and whether it surely is one."""
    heights = drawn.points @ wall.normal - wall.offset
    behind = np.flatnonzero(heights < -_DEPTHS[-1] * wall.voxel)
    if len(behind) < _FEWEST_SAMPLES:
        return []
    cells = wall.cells(drawn.points[behind])
    crossed = np.zeros((_IMAGE, _IMAGE), bool)
    crossed[cells] = True
    openings, _ = label(binary_dilation(crossed, np.ones((3, 3))))
    slack = np.float32(wall.voxel * (_DEPTHS[1] - _DEPTHS[0]) / 2)
    within = Tolerances(np.float32(limits.AGREEMENT), slack, slack, 4 * slack, np.float32(0))
    classes = in_float64(classify, wall.reflections(), samples, table, within)
    agrees, contradicts = classes.agrees[:, behind], classes.seen_through[:, behind]
    telling = np.abs(drawn.normals[behind] @ wall.normal) > _TELLING
    numbers, found = openings[cells], []
    for number in np.flatnonzero(np.bincount(numbers) >= _FEWEST_SAMPLES):
        inside = numbers == number
        depth = np.argmax(agrees[:, inside].sum(1) - contradicts[:, inside].sum(1))
        judged = inside & telling
        matched = agrees[depth, judged].sum() / max(judged.sum(), _FEWEST_SAMPLES)
        against = contradicts[:, inside].mean(1)
        is_sure = bool(matched > limits.LEAST_REFLECTED and against[depth] < matched / 10)
        fits_in_front = -np.median(heights[behind[inside]]) < heights.max()
        if is_sure or (fits_in_front and against.min() < limits.MOST_UNLIKE_REFLECTION):
            found.append((openings == number, is_sure))
    return found
