"""The points that two surfaces share, by a true search for neighbours."""

import numpy as np

from cloudreg.registration.station.reading.thinning import subsample
from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.core.transforms import Similarity

_RADIUS = 1.0  # voxels


def shared_sample(
    pose: Similarity, source: Surface, target: Surface, count: int
) -> tuple[Surface, np.ndarray]:
    """Up to `count` source points that have a partner, and the partners.

    More are asked where the overlap is small, so that it gets its fill.
    """

    def partners(some: Surface) -> np.ndarray:
        return target.search.nearest(pose.apply(some.points), 1, _RADIUS)[:, 0]

    share = max(float(np.mean(partners(source.sample(256)) >= 0)), 1 / 16)
    some = source.sample(count << int(np.ceil(-np.log2(share) - 0.7)))
    found = partners(some)
    kept = subsample(np.flatnonzero(found >= 0), count)
    return some[kept], found[kept]
