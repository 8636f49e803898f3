"""The normal equations of a link's point-to-plane distances, for a step of its pose.

Points are not independent measurements. Neighbours share their planes, and a scanner's own errors
change slowly with the direction. So the sums are kept apart by wedges of azimuth, and a station's
wedge counts as one source of error, in all its links.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from cloudreg.batch.device import in_turn
from cloudreg.io.scanner import SIZE
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.adjustment.sharing import shared_sample
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans.distances import equations

WEDGES = 8
_LEAST_LEFT = 0.1  # of the weight in any direction, once a wedge is left out
_ROWS_AT_ONCE = 4096
_TUKEY, _MEDIAN_TO_SIGMA = 4.685, 1.4826  # for normal errors in one dimension
_LEAST_SIGMA = 1e-6  # voxels; exact copies have no residual at all


@dataclass(frozen=True, eq=False)
class Equations:
    """Sums over the wedges of the source, and over those of the target. Each set has all points.

    The parameters are the seven of the step, and then the scanner's errors that are taken out.
    """

    normals: np.ndarray  # (2, WEDGES, k, k)
    gradients: np.ndarray  # (2, WEDGES, k)

    @property
    def of_pose(self) -> "Equations":
        return Equations(self.normals[..., :7, :7], self.gradients[..., :7])

    @property
    def normal(self) -> np.ndarray:
        return self.normals[0].sum(0)

    @property
    def gradient(self) -> np.ndarray:
        return self.gradients[0].sum(0)

    def plus(self, back: "Equations", change: np.ndarray) -> "Equations":
        """With the equations of the other direction, whose step is `change` times ours."""
        change = block_diag(change, np.eye(SIZE))
        return Equations(
            self.normals + change.T @ back.normals[::-1] @ change,
            self.gradients + back.gradients[::-1] @ change,
        )

    def errors(self, spread: np.ndarray) -> np.ndarray:
        """By the jackknife: how far the solution would move without each wedge, (2, WEDGES, k).

        Args:
            spread: (7, k), the steps of parameters whose normal matrix is the identity.
        """
        shares = spread.T @ self.normals @ spread
        left = self.gradients @ spread - shares @ (self.gradient @ spread)  # at the solution
        values, axes = np.linalg.eigh(shares)
        along = np.einsum("swji,swj->swi", axes, left) / np.maximum(1 - values, _LEAST_LEFT)
        return np.einsum("swij,swj->swi", axes, along) / np.sqrt(2)  # each point is in two wedges


def observe(
    pose: Similarity,
    source: Station,
    target: Station,
    points: int,
    slack: float = 0.0,
    removed: np.ndarray | None = None,
) -> Equations:
    """The equations of one link in one direction, from at most so many `points` of the source.

    Args:
        slack: A standard deviation for the pose's own error, which widens the loss.
        removed: The scanner's errors to take out first. With None, they get no columns.
    """
    sample, rows = shared_sample(pose, source.surface, target.surface, points)
    partners = target.surface[rows]
    mounts = [None if removed is None else own.mount_in_voxels for own in (source, target)]
    if removed is not None:
        sample, partners = source.corrected(sample, removed), target.corrected(partners, removed)

    def tile(start: int) -> list[Any]:
        part = np.arange(start, min(start + _ROWS_AT_ONCE, len(sample)))
        return [pose, *(some[part].padded(_ROWS_AT_ONCE) for some in (sample, partners))]

    tiles = map(tile, range(0, max(len(sample), 1), _ROWS_AT_ONCE))
    table = np.concatenate([np.column_stack(own) for own in in_turn(equations, tiles)])
    paired = np.flatnonzero(np.isfinite(table[:, 0]))
    sums = np.zeros((2, WEDGES, 8 + SIZE, 8 + SIZE))
    if len(paired) == 0:
        return Equations(sums[..., 1:, 1:], sums[..., 1:, 0])
    distances, table = table[paired, 0], table[paired]
    ours, theirs, across = sample.points[paired], partners.points[paired], table[:, 1:4]
    if any(mounts):
        ends = zip(mounts, (ours, theirs), (-across @ pose.rotation * pose.scale, across))
        table = np.hstack([table, sum(mount.design(*end) for mount, *end in ends if mount)])
    # A point on an edge or in a hedge has a poor plane, and its roughness says so.
    roughness = np.hypot(sample.roughness[paired], partners.roughness[paired])
    sigmas = np.hypot(roughness, _robust_sigma(roughness))
    sigmas = np.hypot(sigmas * _robust_sigma(distances / sigmas), slack)
    table *= (np.maximum(1 - (distances / (_TUKEY * sigmas)) ** 2, 0) / sigmas)[:, None]
    wedges, width = (_wedges(source, ours), _wedges(target, theirs)), table.shape[1]
    sums[..., :width, :width] = [
        [(own := table.compress(x == k, 0)).T @ own for k in range(WEDGES)] for x in wedges
    ]
    return Equations(sums[..., 1:, 1:], sums[..., 1:, 0])


def _wedges(station: Station, points: np.ndarray) -> np.ndarray:
    x, y, _ = points.T if station.levelling is None else station.levelling @ points.T
    return np.floor(np.arctan2(y, x) * (WEDGES / (2 * np.pi))).astype(int) % WEDGES


def _robust_sigma(residuals: np.ndarray) -> float:
    return max(_MEDIAN_TO_SIGMA * float(np.median(np.abs(residuals))), _LEAST_SIGMA)
