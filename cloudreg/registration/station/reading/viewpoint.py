"""Where the scanner stood, if the cloud is one scan from one place.

Two things show it. A scanner's beams spread, so the points thin out with range in a known way.
And from the right place, no point hides another.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.spatial import cKDTree

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_into
from cloudreg.registration import limits
from cloudreg.registration.station.reading.thinning import subsample, thin
from cloudreg_kernels.scans.density import Probes, best_scanner, misfits
from cloudreg_kernels.scans.panorama import cell_of

_SIDE = 100  # cells of about 2°, for the test of a viewpoint
_PROBES, _NEIGHBOURS = 2000, 32
_FEW = 30_000  # points that are usually enough to bear a stated place out
_ELSEWHERE = 0.05  # of the median range: more than the density can be wrong by


def find_viewpoint(
    points: np.ndarray, stated: np.ndarray, voxel: float, is_given: bool
) -> np.ndarray | None:
    """The `stated` place if the points bear it out, or else the one that they show, or None.

    Args:
        points: An even sample (n, 3) of the distinct points, near the origin.
        is_given: Whether the stated place is more than a guess. A camera's narrow view then does.
    """
    thinned = thin(points, voxel / 4)
    plausible = _could_be_seen_from(stated, thinned, voxel, 0 if is_given else limits.LEAST_VIEW)
    if plausible and len(points) > 3 * _FEW:  # enough more to be worth a first look
        density = _Density.of(subsample(points, _FEW))
        if density and density.is_from(stated):
            return stated
    density = _Density.of(points)
    shown = density.scanner(stated if plausible else None) if density else None
    if shown is not None and _could_be_seen_from(shown, thinned, voxel):
        return shown
    return stated if plausible else None


def _could_be_seen_from(
    place: np.ndarray, points: np.ndarray, voxel: float, view: float = limits.LEAST_VIEW
) -> bool:
    """Whether the points fill a fair part of the view from there, and few hide others."""
    rays = points - place
    cells, ranges = cell_of(rays.T, _SIDE), np.linalg.norm(rays, axis=1)
    nearest = np.full(_SIDE * _SIDE, np.inf)
    np.minimum.at(nearest, cells, ranges)
    # A point is hidden if there are nearer ones on every side; an edge has them on one.
    cover = maximum_filter(nearest.reshape(_SIDE, _SIDE), 3).ravel()
    hidden = np.mean(ranges > 1.1 * cover[cells] + 2 * voxel) if len(points) else 1.0
    return bool(np.isfinite(nearest).mean() > view and hidden < limits.MOST_HIDDEN)


@dataclass(frozen=True)
class _Density:
    """The density of the points at some probes, which are in units of `size`."""

    probes: Probes
    size: float

    @classmethod
    def of(cls, points: np.ndarray) -> "_Density | None":
        """None if too few probes lie on whole surfaces."""
        if len(points) < _PROBES:
            return None
        probes, tree = subsample(points, _PROBES), cKDTree(points, 48, False, balanced_tree=False)
        distances, index = tree.query(probes, _NEIGHBOURS)
        patches = points.take(index, 0) - probes[:, None]
        middles = patches.mean(1, keepdims=True)
        spreads, axes = np.linalg.eigh((patches - middles).mT @ (patches - middles))
        # At an edge, a patch is bent or lopsided, and its size says little of the density.
        whole = spreads[:, 0] < 0.02 * spreads[:, 1]
        whole &= spreads[:, 1] > 0.1 * spreads[:, 2]  # nor does a piece of one scan line
        whole &= np.linalg.norm(middles[:, 0], axis=1) < 0.25 * distances[:, -1]
        if np.count_nonzero(whole) < _PROBES / 10:
            return None
        size = float(np.median(np.linalg.norm(probes, axis=1)))
        logarithms = -2 * np.log(distances[whole, -1])
        parts = probes[whole].T / size, axes[whole, :, 0].T, logarithms, np.ones_like(logarithms)
        return cls(Probes(*parts), size)

    def is_from(self, place: np.ndarray) -> bool:
        """Whether a scanner that stands upright there explains it."""
        return self._is_explained(np.r_[place / self.size, 0, 0, 1])

    def scanner(self, stated: np.ndarray | None) -> np.ndarray | None:
        """The place that explains it, if one does, and does so better than the `stated`."""
        if stated is not None and self.is_from(stated):
            return None
        # The law is the same on both sides of a plane, so the densest planes give two starts each.
        points, normals, logarithms, _ = self.probes
        densest = np.argsort(-logarithms)[: len(logarithms) // 2]
        middle = np.median(points[:, densest], axis=1)
        facings = np.linalg.eigh(normals[:, densest] @ normals[:, densest].T)[1].T
        starts = [np.r_[middle + side * facings[2], x] for side in (0.4, -0.4) for x in facings]
        padded = (pad_into(np.empty((*x.shape[:-1], _PROBES), np.float32), x) for x in self.probes)
        best = in_float64(best_scanner, np.array(starts, np.float32), Probes(*padded)).astype(float)
        near = stated is not None and np.linalg.norm(best[:3] - stated / self.size) < _ELSEWHERE
        return best[:3] * self.size if self._is_explained(best) and not near else None

    def _is_explained(self, scanner: np.ndarray) -> bool:
        whole = max(_spread(self.probes.logarithms), 1e-9)
        left = (_spread(misfits(scanner, self.probes)) / whole) ** 2
        return 1 - left > limits.LEAST_DENSITY_EXPLAINED


def _spread(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values - np.median(values))))
