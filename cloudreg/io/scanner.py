"""A scanner's own errors: what they do to its points, and taking them out.

Observed = true + error. The range has an offset. The azimuth is off by collimation / cos(elevation)
+ trunnion_axis * tan(elevation), and the elevation by vertical_index. A scanner with two faces
turns its head by half a circle, and those three change sign in the half where y is positive.

Which kind it is has to be found, so a vector of errors holds seven: the offset in metres, the three
angles in radians for one face, and the same for two.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cloudreg.io.cloud import scale_of
from cloudreg.io.units import Unit
from cloudreg.outcomes import ScannerErrors

NAMES = ("range_offset", "collimation", "trunnion_axis", "vertical_index")
SIZE, ROWS = 7, {1: [0, 1, 2, 3], 2: [0, 4, 5, 6]}  # of that vector, by the number of faces
SECOND = np.radians(1 / 3600)
_NEAREST = 0.01  # metres. What is nearer is the scanner's own place, or a beam with no return.
_TILE = 1 << 14  # points, so that NumPy's temporaries stay in the cache


@dataclass(frozen=True, eq=False)
class Mount:
    """How a scanner stood in the coordinates of its points."""

    metres: float  # the length of their unit
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))  # rigid

    def design(self, points: np.ndarray, along: np.ndarray) -> np.ndarray:
        """How far (n, SIZE) each error moves the points (n, 3) along these directions."""
        shifts, face = self._shifts(points)
        one = np.einsum("ein,in->en", shifts, self.pose[:3, :3].T @ along.T)
        return np.concatenate([one, one[1:] * face]).T

    def corrected(self, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The points, (n, 3) or one, less these errors."""
        if not errors.any():
            return points
        new = np.array(points, float, order="C").reshape(-1, 3)
        for start in range(0, len(new), _TILE):
            shifts, face = self._shifts(part := new[start : start + _TILE])
            moves = np.tensordot(errors[:4], shifts, 1)
            moves += face * np.tensordot(errors[4:], shifts[1:], 1)
            part -= moves.T @ self.pose[:3, :3].T
        return new.reshape(points.shape)

    def moved(self, matrix: np.ndarray) -> "Mount":
        """The same in the coordinates that a similarity (4, 4) leads to."""
        pose, scale = matrix @ self.pose, scale_of(matrix)
        pose[:3, :3] /= scale
        return replace(self, metres=self.metres / scale, pose=pose)

    def _shifts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those (4, 3, n) of each error with one face, along the scanner's axes; and the faces."""
        with np.errstate(all="ignore"):  # of points that are not finite
            x, y, z = rays = self.pose[:3, :3].T @ (points - self.pose[:3, 3]).T
            flat = np.sqrt(x * x + y * y) + 1e-30
            cos, sin, length = x / flat, y / flat, np.sqrt(flat * flat + z * z)
            shifts = np.zeros((4, *rays.shape))
            shifts[0] = rays / np.maximum(length * self.metres, _NEAREST)
            shifts[1, :2], shifts[2, :2] = (-sin * length, cos * length), (-sin * z, cos * z)
            shifts[3] = -cos * z, -sin * z, flat
            # A beam on the seam, but for rounding, belongs to the half that starts there.
            return shifts, np.where(y > -1e-9 * x, -1.0, 1.0)


class Correction(NamedTuple):
    """Errors to be taken out of one station's points."""

    mount: Mount
    errors: np.ndarray

    @classmethod
    def of(
        cls, errors: ScannerErrors | None, pose: np.ndarray | None, matrix: np.ndarray
    ) -> "Correction | None":
        """For a station whose scanner had that pose, and which the matrix takes into the survey."""
        if errors is None or pose is None:
            return None
        # Lengths are counted in the survey's unit, as the offset is.
        return cls(Mount(scale_of(matrix), pose), as_vector(errors, Unit()))

    def undone(self, matrix: np.ndarray) -> "Correction":
        """That which puts the errors back into the points that the matrix has moved."""
        return Correction(self.mount.moved(matrix), -self.errors)


def as_vector(errors: ScannerErrors, unit: Unit) -> np.ndarray:
    vector = np.zeros(SIZE)
    vector[ROWS[errors.faces]] = [getattr(errors, name)[0] for name in NAMES] * _units(unit)
    return vector


def from_vector(values: np.ndarray, sigmas: np.ndarray, faces: int, unit: Unit) -> ScannerErrors:
    both = np.c_[values, sigmas][ROWS[faces]] / _units(unit)[:, None]
    return ScannerErrors(**dict(zip(NAMES, map(tuple, both.tolist()))), faces=faces)


def _units(unit: Unit) -> np.ndarray:
    return np.array([unit.metres, SECOND, SECOND, SECOND])
