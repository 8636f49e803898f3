"""A thinned cloud with a plane at each point."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import aligned_table, pad_rows
from cloudreg.registration.station.neighbours import Neighbours, neighbours_among
from cloudreg.registration.station.thinning import subsample
from cloudreg_kernels.scans import icp
from cloudreg_kernels.scans.normals import local_planes

MOST_POINTS = 1 << 18  # every table that kernels index into has this size, so they compile once
_ROWS_AT_ONCE = 8192
_NEIGHBOURS = 16


@dataclass(frozen=True, eq=False)
class Surface:
    """Lengths are in voxels."""

    points: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3)
    roughness: np.ndarray  # (n,), the RMS distance of the neighbours from each plane
    sided: bool  # whether the normals face the scanner, or have any sign
    _samples: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def through(
        cls, points: np.ndarray, radius: float, scanner: np.ndarray | None = None
    ) -> "Surface":
        """Fit planes within `radius`, and keep the points that have one."""
        search, table = neighbours_among(points), aligned_table(points, MOST_POINTS)

        def planes(rows: np.ndarray) -> np.ndarray:
            found = pad_rows(search.nearest(rows, _NEIGHBOURS, radius), _ROWS_AT_ONCE, -1)
            return np.column_stack(in_float64(local_planes, table, found))[: len(rows)]

        starts = range(0, max(len(points), 1), _ROWS_AT_ONCE)
        fitted = np.concatenate([planes(points[i : i + _ROWS_AT_ONCE]) for i in starts])
        kept = np.isfinite(fitted[:, 3])
        points, normals = points[kept], fitted[kept, :3]
        if scanner is not None:
            normals[np.einsum("ij,ij->i", normals, scanner - points) < 0] *= -1
        return cls(points, normals, fitted[kept, 3], scanner is not None)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray) -> "Surface":
        points, normals = self.points.take(rows, 0), self.normals.take(rows, 0)
        return Surface(points, normals, self.roughness[rows], self.sided)

    @property
    def is_blank(self) -> bool:
        """Whether it has too few points to work with."""
        return len(self) < _NEIGHBOURS

    @cached_property
    def radius(self) -> float:
        """About the origin, without the farthest hundredth of the points."""
        return float(np.quantile(np.linalg.norm(self.points, axis=1), 0.99))

    @cached_property
    def search(self) -> Neighbours:
        return neighbours_among(self.points)

    @cached_property
    def table(self) -> icp.Surface:
        return self.padded(MOST_POINTS)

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

    def padded(self, rows: int) -> icp.Surface:
        """For the kernels. A padding row has no normal, and so pairs with nothing."""
        points, normals = aligned_table(self.points, rows), aligned_table(self.normals, rows)
        return icp.Surface(points, normals, np.bool_(self.sided))
