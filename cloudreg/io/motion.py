"""How a file's points are to move: by a matrix, by a conformal map, or each scan by its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cloudreg.io.cloud import move, scale_of
from cloudreg.io.scanner import Correction
from cloudreg.io.systems import System, stretch_of
from cloudreg.io.units import TYPED

_SAME_UNIT = 0.01  # more than any projection's scale


@dataclass(frozen=True, eq=False)
class Motion:
    """How the points of one file are to be moved."""

    matrix: np.ndarray  # 4x4; for a conformal map, the similarity at its centre
    bend: Any = None  # that map
    scans: Mapping[int, "Motion"] = field(default_factory=dict)  # if given, others are left out
    in_one_unit: bool = False  # whether it is known to take heights in the unit of the plan
    correction: Correction | None = None  # of the scanner's errors, which comes first

    @classmethod
    def of(cls, transform: Any) -> "Motion":
        """The motion of a 4x4 matrix, a `Similarity` or a `Conformal`."""
        if isinstance(transform, Motion):
            return transform
        if not hasattr(transform, "pole"):
            return cls(np.asarray(getattr(transform, "matrix", transform), float))
        matrix = np.eye(4)
        matrix[:3, :3] = transform.scale * transform.rotation
        matrix[:3, 3] = transform.translation - matrix[:3, :3] @ transform.centre
        return cls(matrix, transform)

    @classmethod
    def by_scan(cls, motions: Mapping[int, "Motion"]) -> "Motion":
        return replace(next(iter(motions.values())), scans=motions)

    def scaled(self, factor: float) -> "Motion":
        """The motion, and then a change of unit."""
        bend = self.bend and replace(
            self.bend, scale=self.bend.scale * factor, translation=self.bend.translation * factor
        )
        scans = {scan: own.scaled(factor) for scan, own in self.scans.items()}
        return replace(
            self, matrix=np.diag([*[factor] * 3, 1]) @ self.matrix, bend=bend, scans=scans
        )

    def unit_after(self, before: float | None) -> float | None:
        """The length of the moved points' unit, if the scale leaves it a usual one."""
        usual = [] if before is None else [before, *TYPED.values()]
        scale = scale_of(self.matrix)
        return next((x for x in usual if abs(x * scale / usual[0] - 1) < _SAME_UNIT), None)

    def of_scan(self, scan: int) -> "Motion | None":
        return self.scans.get(scan) if self.scans else self

    def converts_heights(self, own: System | None) -> bool:
        """Whether it works on heights in the plan's unit, for a file in that system.

        A tilt must. A motion that keeps z apart takes the file's numbers as they are.
        """
        tilts = self.bend is not None or np.abs(self.matrix[2, :2]).max() > 1e-14
        return self.in_one_unit or bool(tilts and stretch_of(own)[2] != 1)

    @property
    def is_linear(self) -> bool:
        """Whether the matrix says all."""
        return self.bend is None and self.correction is None

    @property
    def is_identity(self) -> bool:
        return self.is_linear and not self.scans and np.array_equal(self.matrix, np.eye(4))

    def points(self, points: np.ndarray) -> np.ndarray:
        if self.correction:
            points = self.correction.mount.corrected(points, self.correction.errors)
        if self.bend is None:
            return move(self.matrix, points)
        with np.errstate(all="ignore"):
            return self.bend.apply(points)

    def vectors(self, points: np.ndarray, vectors: np.ndarray, scaled: bool = False) -> np.ndarray:
        """Turn directions at those points. Displacements are `scaled` as well."""
        with np.errstate(all="ignore"):
            if self.bend is None:
                return vectors @ self.matrix[:3, :3].T / (1 if scaled else scale_of(self.matrix))
            points = np.where(np.isfinite(points), points, self.bend.centre)
            turned = np.einsum("nij,nj->ni", self.bend.local_rotation(points), vectors)
            return turned * self.bend.local_scale(points)[:, None] if scaled else turned

    def posed(self, pose: np.ndarray) -> tuple[np.ndarray, "LocalMotion | None"]:
        """A scan's new pose, and the motion left for its points, which a pose cannot hold."""
        linear = self.matrix[:3, :3]
        if self.is_linear and np.abs(linear @ linear.T - np.eye(3)).max() < 1e-12:
            return self.matrix @ pose, None
        u, _, vt = np.linalg.svd(linear)
        new = np.eye(4)
        new[:3, :3], new[:3, 3] = u @ vt @ pose[:3, :3], self.points(pose[None, :3, 3])[0]
        return new, LocalMotion(self, pose, new)


@dataclass(frozen=True, eq=False)
class LocalMotion:
    """A motion, from the frame of a scan's old pose to that of its new one."""

    motion: Motion
    old: np.ndarray
    new: np.ndarray

    def points(self, points: np.ndarray) -> np.ndarray:
        moved = self.motion.points(move(self.old, points)) - self.new[:3, 3]
        return moved @ np.linalg.inv(self.new[:3, :3]).T

    def vectors(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        turned = self.motion.vectors(move(self.old, points), vectors @ self.old[:3, :3].T)
        return turned @ np.linalg.inv(self.new[:3, :3]).T
