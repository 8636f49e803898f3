"""The normal equations of a link's point-to-plane distances, for a step of its pose."""

from dataclasses import dataclass

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.registration.station.reading.thinning import cell_totals
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.survey.adjustment.sharing import shared_sample
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans import icp

_BLOCK = 4.0  # voxels; errors within a cube of this side are not taken to be independent
_LEAST_LEFT = 0.1  # of the weight in any direction, once a cube is left out
_ROWS_AT_ONCE = 4096
_TUKEY, _MEDIAN_TO_SIGMA = 4.685, 1.4826  # for normal errors in one dimension
_LEAST_SIGMA = 1e-6  # voxels; exact copies have no residual at all


@dataclass(frozen=True, eq=False)
class Equations:
    normals: np.ndarray  # (b, 7, 7) from the points in each cube
    cubes: np.ndarray  # (b,) keys that all links have in common
    gradients: np.ndarray  # (b, 7)

    @property
    def normal(self) -> np.ndarray:
        return self.normals.sum(0)

    def plus(self, other: "Equations", change: np.ndarray) -> "Equations":
        """Both, where the other's step is `change` times ours."""
        cubes, row = np.unique(np.r_[self.cubes, other.cubes], return_inverse=True)
        normals, gradients = np.zeros((len(cubes), 7, 7)), np.zeros((len(cubes), 7))
        np.add.at(normals, row, np.concatenate([self.normals, change.T @ other.normals @ change]))
        np.add.at(gradients, row, np.vstack([self.gradients, other.gradients @ change]))
        return Equations(normals, cubes, gradients)


def observe(
    pose: Similarity,
    ours: Surface,
    theirs: Surface,
    frame: Similarity,
    points: int,
) -> Equations:
    """The equations of one link in one direction, from at most so many `points` of our surface.

    `frame` takes our points into the frame in which the cubes of all links are cut.
    """
    sample, partners = shared_sample(pose, ours, theirs, points)

    def rows(start: int) -> np.ndarray:
        part = np.arange(start, min(start + _ROWS_AT_ONCE, len(sample)))
        padded = (some.padded(_ROWS_AT_ONCE) for some in (sample[part], theirs[partners[part]]))
        return np.column_stack(in_float64(icp.equations, pose, *padded))

    table = np.concatenate([rows(start) for start in range(0, max(len(sample), 1), _ROWS_AT_ONCE)])
    paired = np.flatnonzero(np.isfinite(table[:, 0]))
    if len(paired) == 0:
        return Equations(np.empty((0, 7, 7)), np.empty(0, np.int64), np.empty((0, 7)))
    distances, jacobian = table[paired, 0], table[paired, 1:]
    # A point on an edge or in a hedge has a poor plane, and its roughness says so.
    roughness = np.hypot(sample.roughness[paired], theirs.roughness[partners[paired]])
    sigmas = np.hypot(roughness, _robust_sigma(roughness))
    sigmas *= _robust_sigma(distances / sigmas)
    weights = (np.maximum(1 - (distances / (_TUKEY * sigmas)) ** 2, 0) / sigmas) ** 2
    weighted = jacobian.T * weights
    products = [*(weighted[:, None] * jacobian.T).reshape(49, -1), *(weighted * distances)]
    cubes, sums = cell_totals(frame.apply(sample.points[paired]), _BLOCK, products)
    return Equations(sums[:49].T.reshape(-1, 7, 7), cubes, sums[49:].T)


def _robust_sigma(residuals: np.ndarray) -> float:
    return max(_MEDIAN_TO_SIGMA * float(np.median(np.abs(residuals))), _LEAST_SIGMA)


def independent_parts(pulls: np.ndarray, equations: Equations, spread: np.ndarray) -> np.ndarray:
    """What each cube's error adds to the solution: how far that would move without the cube.

    Neighbouring points share their planes and their errors, so a cube counts as one observation.
    This is the jackknife, which also sees the cube that alone holds a direction.

    Args:
        pulls: (b, k), the cubes' gradients in parameters whose normal matrix is the identity.
        spread: (7, k), the step for each of those.
    """
    shares = spread.T @ equations.normals @ spread
    left = pulls - shares @ pulls.sum(0)  # at the solution
    values, axes = np.linalg.eigh(shares)
    gains = 1 / np.maximum(1 - values, _LEAST_LEFT)
    return np.einsum("bij,bj->bi", axes, gains * np.einsum("bji,bj->bi", axes, left))
