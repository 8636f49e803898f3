"""ICP: search on the host, step in the kernel, and again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_into
from cloudreg.registration.pair.poses import concatenate, distance, take
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.station.thinning import subsample
from cloudreg_kernels.models import Model
from cloudreg_kernels.scans import icp
from cloudreg_kernels.transforms import Similarity

_ROUGH_POSES, _ROUGH_POINTS = 8, 1024  # at once
FINE_POINTS = 4096
FINE_RADIUS = 1.0  # voxels
_MOST_ITERATIONS = 40
TUKEY, _MEDIAN_TO_SIGMA = 4.685, 1.4826  # for normal errors in one dimension
# A step counts as rest below this share of the residuals' standard deviation, per iteration so
# far: partners that swap back and forth keep some poses trembling for ever.
_SETTLED = 0.02
_LEAST_SIGMA = 1e-6  # voxels; exact copies have no residual at all


@dataclass(frozen=True, eq=False)
class Alignment:
    pose: Similarity
    rmse: float  # from the target's planes, of the points within the loss's width
    iterations: int
    at_rest: bool


def align_roughly(
    poses: Similarity, source: Surface, target: Surface, model: Model, radii: Sequence[float]
) -> Similarity:
    """One iteration for each search radius, on a sample, for a batch of poses."""
    step = _Step(source.sample(_ROUGH_POINTS), _ROUGH_POINTS, target, model)
    count, aligned = len(poses.scale), [take(poses, slice(0))]
    for start in range(0, count, _ROUGH_POSES):
        some = take(poses, slice(start, start + _ROUGH_POSES))
        for radius in radii:
            some, _ = step(some, _ROUGH_POSES, radius, radius)
        aligned.append(some)
    return concatenate(aligned)


def align_finely(pose: Similarity, source: Surface, target: Surface, model: Model) -> Alignment:
    """ICP until the pose rests, with a loss that narrows to the residuals."""
    sample, _ = shared_sample(pose, source, target, FINE_POINTS)
    if len(sample) <= len(model.free):
        return Alignment(pose, np.nan, 0, False)
    step, width, rmse = _Step(sample, FINE_POINTS, target, model), FINE_RADIUS, np.nan
    for iteration in range(1, _MOST_ITERATIONS + 1):
        better, distances = step(take(pose, None), 1, FINE_RADIUS, width)
        near = distances[np.abs(distances) < width]
        if len(near) == 0:
            break
        sigma, rmse = robust_sigma(near), float(np.sqrt(np.mean(near**2)))
        pose, shift = take(better, 0), float(distance(better, pose, sample)[0])
        # Never narrower than the pose still moves: the few surfaces that fix it would be cut off.
        wanted = min(max(TUKEY * sigma, width / 2, 3 * shift), FINE_RADIUS)
        if shift < _SETTLED * iteration * sigma and wanted > 0.9 * width:
            return Alignment(pose, rmse, iteration, True)
        width = wanted
    return Alignment(pose, rmse, iteration, False)


def shared_sample(
    pose: Similarity, source: Surface, target: Surface, count: int
) -> tuple[Surface, np.ndarray]:
    """Up to `count` source points that have a partner, and the partners.

    More are asked where the overlap is small, so that it gets its fill.
    """

    def partners(some: Surface) -> np.ndarray:
        return target.search.nearest(pose.apply(some.points), 1, FINE_RADIUS)[:, 0]

    share = max(float(np.mean(partners(source.sample(256)) >= 0)), 1 / 16)
    some = source.sample(count << int(np.ceil(-np.log2(share) - 0.7)))
    found = partners(some)
    kept = subsample(np.flatnonzero(found >= 0), count)
    return some[kept], found[kept]


def robust_sigma(residuals: np.ndarray) -> float:
    return max(_MEDIAN_TO_SIGMA * float(np.median(np.abs(residuals))), _LEAST_SIGMA)


class _Step:
    """One iteration, for a source padded to `rows`."""

    def __init__(self, source: Surface, rows: int, target: Surface, model: Model) -> None:
        self._points, self._search, self._model = source.points, target.search, model
        self._padded = source.padded(rows), target.table

    def __call__(
        self, poses: Similarity, batch: int, radius: float, width: float
    ) -> tuple[Similarity, np.ndarray]:
        found = self._search.nearest(poses.apply(self._points), 1, radius)[..., 0]
        partners = pad_into(np.empty((batch, len(self._padded[0].points)), np.int32), found, -1)
        poses = take(poses, np.arange(batch) % len(found))
        better, distances = in_float64(
            icp.improve, poses, *self._padded, partners, np.float64(width), self._model
        )
        return take(better, slice(len(found))), distances
