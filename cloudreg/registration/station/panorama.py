"""What a scanner saw: a range image, which tells where space is known to be empty."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter

_CELL = np.radians(2.0)
_SHAPE = (round(np.pi / _CELL), round(2 * np.pi / _CELL))
_LEAST_FILLED = 0.1  # of all directions; a station surrounds its scanner
_MOST_HIDDEN = 0.15  # of the points; some are, behind foliage and railings
_MARGIN = 2.0  # voxels


@dataclass(frozen=True, eq=False)
class Sight:
    scanner: np.ndarray  # (3,)
    clear: np.ndarray  # per direction, the range up to which it and its neighbours are empty

    @classmethod
    def if_scanned_from(cls, scanner: np.ndarray, points: np.ndarray) -> "Sight | None":
        """None unless the cloud looks like one scan from there, in which no point hides another."""
        cells, ranges = _directions(points - scanner)
        nearest = np.full(_SHAPE, np.inf)
        np.minimum.at(nearest, cells, ranges)
        if np.isfinite(nearest).mean() < _LEAST_FILLED:
            return None
        # A point is hidden if there are nearer ones on every side; an edge has them on one.
        cover = -minimum_filter(-nearest, 3, mode=("nearest", "wrap"))
        if np.mean(ranges > 1.1 * cover[cells] + _MARGIN) > _MOST_HIDDEN:
            return None
        # A direction with no return says nothing: it may be sky, glass, or cut from the file.
        clear = minimum_filter(nearest, 3, mode=("nearest", "wrap"))
        return cls(scanner, np.where(np.isfinite(nearest), clear, 0))

    def sees_through(self, points: np.ndarray) -> np.ndarray:
        """Which points lie where the scanner's beams passed unhindered."""
        cells, ranges = _directions(points - self.scanner)
        return ranges < self.clear[cells] - _MARGIN


def _directions(rays: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    x, y, z = np.moveaxis(rays, -1, 0)
    row = np.minimum((np.arctan2(np.hypot(x, y), z) / _CELL).astype(int), _SHAPE[0] - 1)
    column = ((np.arctan2(y, x) + np.pi) / _CELL).astype(int) % _SHAPE[1]
    return (row, column), np.linalg.norm(rays, axis=-1)
