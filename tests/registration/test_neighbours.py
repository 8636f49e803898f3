"""The search that a GPU uses, against the k-d tree."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cloudreg.registration.station.neighbours import Slabs, Tree, neighbours_among
from cloudreg_kernels.core import batching


@pytest.mark.parametrize(
    ("size", "count", "radius"), [(7000, 1, 0.8), (7000, 5, 2), (3, 5, np.inf)]
)
def test_the_slabs_find_what_the_tree_finds(size, count, radius, rng):
    points, queries = (
        rng.uniform(0, [20, 200, 2], (*shape, 3)) + 1e6 for shape in ((size,), (2, 2100))
    )
    ours, theirs = (kind(points).nearest(queries, count, radius) for kind in (Slabs, Tree))
    assert (ours == theirs).mean() > 0.999 and 0 < (theirs < 0).mean() < 1
    both = (ours >= 0) & (theirs >= 0)
    reach = [
        np.linalg.norm(points[found] - queries[..., None, :], axis=-1) for found in (ours, theirs)
    ]
    assert_allclose(reach[0][both], reach[1][both], rtol=0, atol=1e-4)


def test_a_gpu_gets_the_slabs_and_tiles_that_follow_its_memory(monkeypatch):
    sizes = []
    for gibibytes in (2, 16):
        gpu = SimpleNamespace(
            platform="gpu", memory_stats=lambda g=gibibytes: {"bytes_limit": g << 30}
        )
        monkeypatch.setattr(batching, "default_device", lambda gpu=gpu: gpu)
        sizes.append(batching.tile_size(batching.Budget(1, points=1), 984))
    assert sizes[1] == 8 * sizes[0] and 1 << 30 < sizes[1] * 1000 <= 2 << 30
    assert isinstance(neighbours_among(np.eye(3)), Slabs)
