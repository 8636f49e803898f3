"""A thinned cloud with a plane at each point."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import aligned_table
from cloudreg.registration.station.leaves import Leaves
from cloudreg.registration.station.neighbours import Neighbours
from cloudreg.registration.station.reading.thinning import MOST_POINTS, subsample
from cloudreg_kernels.scans import distances
from cloudreg_kernels.scans.leaves import SIZE
from cloudreg_kernels.scans.normals import local_planes


@dataclass(frozen=True, eq=False)
class Surface:
    points: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3)
    roughness: np.ndarray  # (n,), the RMS distance of the neighbours from each plane
    reach: np.ndarray  # (n,), the distance to the farthest of those neighbours
    oriented: bool  # whether the normals face a scanner at the origin, or have any sign
    _samples: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def through(cls, points: np.ndarray, radius: float, oriented: bool = False) -> "Surface":
        """Fit planes within `radius`, and keep the points that have one."""
        return cls.at_every_point(points, radius, oriented).with_planes()

    @classmethod
    def at_every_point(cls, points: np.ndarray, radius: float, oriented: bool) -> "Surface":
        """Fit planes within `radius`. A point that has none gets NaN for its roughness.

        The points come in a new order, with near ones together.
        """
        if not len(points):
            return cls(points, points, np.zeros(0), np.zeros(0), oriented)
        leaves = Leaves.of(points, MOST_POINTS)
        planes = in_float64(local_planes, *leaves, np.float64(radius))
        points, fitted = (x.reshape(-1, x.shape[2])[: len(points)] for x in (leaves.points, planes))
        normals = fitted[:, :3]
        if oriented:
            normals = normals * np.where(np.einsum("ij,ij->i", normals, points) > 0, -1, 1)[:, None]
        return cls(points, normals, fitted[:, 3], fitted[:, 4], oriented)

    def with_planes(self) -> "Surface":
        return self[np.flatnonzero(np.isfinite(self.roughness))]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray) -> "Surface":
        points, normals = self.points.take(rows, 0), self.normals.take(rows, 0)
        return Surface(points, normals, self.roughness[rows], self.reach[rows], self.oriented)

    @property
    def spacing(self) -> np.ndarray:
        """The side of the square of surface that each point stands for."""
        return self.reach * np.sqrt(np.pi / SIZE)

    @property
    def is_blank(self) -> bool:
        """Whether it has too few points to work with."""
        return len(self) < SIZE

    @cached_property
    def search(self) -> Neighbours:
        return Neighbours(self.points)

    @cached_property
    def outline(self) -> np.ndarray:
        """Six points with the same mean and covariance: any pose moves them by the same RMS."""
        variances, axes = np.linalg.eigh(np.cov(self.points.T, bias=True))
        arms = (axes * np.sqrt(3 * np.abs(variances))).T
        return self.points.mean(0) + np.concatenate([arms, -arms])

    def sample(self, count: int) -> "Surface":
        if count >= len(self):
            return self
        if count not in self._samples:
            self._samples[count] = subsample(np.arange(len(self), dtype=np.int32), count)
        return self[self._samples[count]]

    def padded(self, rows: int) -> distances.Surface:
        """The surface as the kernels take it.

        A padding row has no normal, and so pairs with nothing.
        """
        points, normals = aligned_table(self.points, rows), aligned_table(self.normals, rows)
        return distances.Surface(points, normals, np.bool_(self.oriented))
