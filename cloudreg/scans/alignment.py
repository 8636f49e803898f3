"""ICP: search on the host, step in the kernel, and again."""

from dataclasses import dataclass

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_into
from cloudreg.scans.proposals import CANDIDATES, take
from cloudreg.scans.surface import Surface, table_size
from cloudreg_kernels.models import Model
from cloudreg_kernels.scans import icp
from cloudreg_kernels.transforms import Similarity

_ROUGH_POINTS, _FINE_POINTS = 1024, 1 << 15
_ROUGH_RADII = (3.0, 3.0, 2.0, 2.0, 1.5, 1.5, 1.0, 1.0)  # voxels
_FINE_RADIUS = 1.0
_MOST_ITERATIONS = 40
_TUKEY, _MEDIAN_TO_SIGMA = 4.685, 1.4826  # for normal errors in one dimension
# A step counts as rest below this share of the residuals' standard deviation, per iteration so
# far: partners that swap back and forth keep some poses trembling for ever.
_SETTLED = 0.005
_LEAST_SIGMA = 1e-6  # voxels; exact copies have no residual at all


@dataclass(frozen=True, eq=False)
class Alignment:
    pose: Similarity
    rmse: float  # from the target's planes, of the points within the loss's width
    iterations: int
    at_rest: bool


def align_roughly(poses: Similarity, source: Surface, target: Surface, model: Model) -> Similarity:
    """A few iterations on a sample, for all candidate poses as one batch."""
    count = len(poses.scale)
    poses = take(poses, np.arange(CANDIDATES) % count)
    step = _Step(source.sample(_ROUGH_POINTS), _ROUGH_POINTS, target, model)
    for radius in _ROUGH_RADII:
        poses, _ = step(poses, radius, radius)
    return take(poses, np.arange(count))


def align_finely(pose: Similarity, source: Surface, target: Surface, model: Model) -> Alignment:
    """ICP until the pose rests, with a loss that narrows to the residuals."""
    sample = source.sample(_FINE_POINTS)
    step = _Step(sample, _FINE_POINTS, target, model)
    poses = Similarity(*(part[None] for part in vars(pose).values()))
    width, rmse, moved = _FINE_RADIUS, np.nan, poses.apply(sample.points)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        poses, distances = step(poses, _FINE_RADIUS, width)
        near = np.abs(distances[np.abs(distances) < width])
        if len(near) == 0:
            break
        sigma = max(_MEDIAN_TO_SIGMA * float(np.median(near)), _LEAST_SIGMA)
        rmse = float(np.sqrt(np.mean(near**2)))
        before, moved = moved, poses.apply(sample.points)
        shift = np.sqrt(((moved - before) ** 2).sum(-1).mean())
        # Never narrower than the pose still moves: the few surfaces that fix it would be cut off.
        wanted = min(max(_TUKEY * sigma, width / 2, 3 * shift), _FINE_RADIUS)
        if shift < _SETTLED * iteration * sigma and wanted > 0.9 * width:
            return Alignment(take(poses, 0), rmse, iteration, True)
        width = wanted
    return Alignment(take(poses, 0), rmse, iteration, False)


class _Step:
    """One iteration, for a source padded to `rows`."""

    def __init__(self, source: Surface, rows: int, target: Surface, model: Model) -> None:
        self._points, self._search, self._model = source.points, target.search, model
        self._padded = source.padded(rows), target.padded(table_size(len(target)))

    def __call__(
        self, poses: Similarity, radius: float, width: float
    ) -> tuple[Similarity, np.ndarray]:
        found = self._search.nearest(poses.apply(self._points), 1, radius)[..., 0]
        partners = pad_into(
            np.empty((len(found), len(self._padded[0].points)), np.int32), found, -1
        )
        return in_float64(
            icp.improve, poses, *self._padded, partners, np.float64(width), self._model
        )
