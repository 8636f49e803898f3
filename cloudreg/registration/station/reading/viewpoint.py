"""Where the scanner stood, if the cloud is one scan from one place.

Two things show it. A scanner's beams spread, so the points thin out with range in a known way.
And from the right place, no point hides another.
"""

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import OptimizeResult, least_squares
from scipy.spatial import cKDTree

from cloudreg.registration import limits
from cloudreg.registration.station.reading.thinning import subsample, thin
from cloudreg_kernels.scans.panorama import cell_of

_SIDE = 100  # cells of about 2°, for the test of a viewpoint
_PROBES, _NEIGHBOURS = 2000, 32
_ELSEWHERE = 0.05  # of the median range: more than the density can be wrong by


def find_viewpoint(points: np.ndarray, stated: np.ndarray, voxel: float) -> np.ndarray | None:
    """The `stated` place if the points bear it out, or else the one that they show, or None.

    Args:
        points: An even sample (n, 3) of the distinct points, near the origin.
    """
    thinned = thin(points, voxel / 4)
    plausible = _could_be_seen_from(stated, thinned, voxel)
    shown = _from_density(points, stated if plausible else None)
    if shown is not None and _could_be_seen_from(shown, thinned, voxel):
        return shown
    return stated if plausible else None


def _could_be_seen_from(place: np.ndarray, points: np.ndarray, voxel: float) -> bool:
    """Whether the points fill a fair part of the view from there, and few hide others."""
    rays = points - place
    cells, ranges = cell_of(rays.T, _SIDE), np.linalg.norm(rays, axis=1)
    nearest = np.full(_SIDE * _SIDE, np.inf)
    np.minimum.at(nearest, cells, ranges)
    # A point is hidden if there are nearer ones on every side; an edge has them on one.
    cover = maximum_filter(nearest.reshape(_SIDE, _SIDE), 3).ravel()
    hidden = np.mean(ranges > 1.1 * cover[cells] + 2 * voxel) if len(points) else 1.0
    return bool(np.isfinite(nearest).mean() > limits.LEAST_VIEW and hidden < limits.MOST_HIDDEN)


def _from_density(points: np.ndarray, stated: np.ndarray | None) -> np.ndarray | None:
    """The place that explains the density, if one does, and does so better than the `stated`.

    Beams at equal steps of azimuth and elevation leave a density that is proportional to
    cos(incidence) / (range^2 cos(elevation)).
    """
    if len(points) < _PROBES:
        return None
    probes = subsample(points, _PROBES)
    distances, index = cKDTree(points, 128, False, balanced_tree=False).query(probes, _NEIGHBOURS)
    patches = points[index] - probes[:, None]
    middles = patches.mean(1, keepdims=True)
    spreads, axes = np.linalg.eigh((patches - middles).mT @ (patches - middles))
    # At an edge, a patch is bent or lopsided, and its size says little of the density.
    whole = spreads[:, 0] < 0.02 * spreads[:, 1]
    whole &= np.linalg.norm(middles[:, 0], axis=1) < 0.25 * distances[:, -1]
    if np.count_nonzero(whole) < _PROBES / 10:
        return None
    size = float(np.median(np.linalg.norm(probes, axis=1)))
    probes, normals = probes[whole] / size, axes[whole, :, 0]
    density = -2 * np.log(distances[whole, -1])

    def misfits(place: np.ndarray, axis: np.ndarray) -> np.ndarray:
        rays = probes - place
        ranges = np.sqrt(np.einsum("ij,ij->i", rays, rays)) + 1e-9
        facing = np.abs(np.einsum("ij,ij->i", rays, normals)) / ranges
        rise = rays @ axis / (ranges * np.linalg.norm(axis) + 1e-30)
        gaps = density - np.log((facing + 0.002) / (ranges**2 * np.sqrt(1.001 - rise**2)))
        return gaps - gaps.mean()

    def fitted(place: np.ndarray, axis: np.ndarray) -> OptimizeResult:
        start = np.r_[place, axis / (np.linalg.norm(axis) + 1e-30)]
        options = {"loss": "soft_l1", "f_scale": 0.2, "max_nfev": 30, "ftol": 1e-4}
        return least_squares(lambda x: misfits(x[:3], x[3:]), start, **options)

    def explained(gaps: np.ndarray) -> float:
        return 1 - (_spread(gaps) / max(_spread(density), 1e-9)) ** 2

    by_stated = -np.inf if stated is None else explained(misfits(stated / size, np.eye(3)[2]))
    if by_stated > limits.LEAST_DENSITY_EXPLAINED:
        return None
    # The law is the same on both sides of a plane, so each of the densest planes gives two starts.
    densest = np.argsort(-density)[: len(probes) // 2]
    middle = np.median(probes[densest], axis=0)
    facings = np.linalg.eigh(normals[densest].T @ normals[densest])[1].T
    starts = [(middle + side * facings[2], axis) for side in (0.4, -0.4) for axis in facings]
    best = min((fitted(*start) for start in starts), key=lambda fit: fit.cost)
    if explained(best.fun) < limits.LEAST_DENSITY_EXPLAINED:
        return None
    near = stated is not None and np.linalg.norm(best.x[:3] - stated / size) < _ELSEWHERE
    return None if near else best.x[:3] * size


def _spread(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values - np.median(values))))
