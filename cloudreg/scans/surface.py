"""A thinned cloud with a plane at each point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_rows, padded_size
from cloudreg.scans.neighbours import Neighbours
from cloudreg.scans.thinning import subsample
from cloudreg_kernels.scans import icp
from cloudreg_kernels.scans.normals import local_planes

_ROWS_AT_ONCE = 8192
_NEIGHBOURS = 24


@dataclass(frozen=True, eq=False)
class Surface:
    """Lengths are in voxels."""

    points: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3), of arbitrary sign
    roughness: np.ndarray  # (n,), the RMS distance of the neighbours from each plane

    @classmethod
    def through(cls, points: np.ndarray, radius: float) -> "Surface":
        """Fit planes within `radius`, and keep the points that have one."""
        search, table = Neighbours(points), pad_rows(points, table_size(len(points)))

        def planes(rows: np.ndarray) -> np.ndarray:
            found = pad_rows(search.nearest(rows, _NEIGHBOURS, radius), _ROWS_AT_ONCE, -1)
            return np.column_stack(in_float64(local_planes, table, found))[: len(rows)]

        starts = range(0, max(len(points), 1), _ROWS_AT_ONCE)
        fitted = np.concatenate([planes(points[i : i + _ROWS_AT_ONCE]) for i in starts])
        kept = np.isfinite(fitted[:, 3])
        return cls(points[kept], fitted[kept, :3], fitted[kept, 3])

    def __len__(self) -> int:
        return len(self.points)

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
        rows = subsample(np.arange(len(self)), count)
        return Surface(self.points[rows], self.normals[rows], self.roughness[rows])

    def padded(self, rows: int) -> icp.Surface:
        """For the kernels. A padding row has no normal, and so pairs with nothing."""
        return icp.Surface(pad_rows(self.points, rows), pad_rows(self.normals, rows))


def table_size(count: int) -> int:
    """Rows for an array that kernels only index into, where padding costs next to nothing."""
    return padded_size(count, base=8, least=1 << 14)
