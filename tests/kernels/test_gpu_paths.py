"""The formulas and the sizes that a GPU gets, run on whatever device there is."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

from cloudreg import icp, nearest
from cloudreg.timing.clouds import ground
from cloudreg_kernels import fit, ransac, refine
from cloudreg_kernels.core import batching
from tests.support import lapack_fit


def card(monkeypatch, gibibytes):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes << 30})
    monkeypatch.setattr(batching, "default_device", lambda: gpu)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    card(monkeypatch, 8)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("solver", "n"),
    [(fit, 5), (fit, 13), (fit, 40), (refine, 13), (partial(ransac, threshold=1.0), 13)],
)
def test_the_solvers_agree_with_lapack(solver, n, as_on_a_gpu, rng, x64):
    x = rng.normal(size=(7, n, 3))
    y = 2 * x[..., [1, 2, 0]] + rng.normal(3, 0.01, x.shape)
    found = solver(jax.numpy.asarray(x), y).transform
    assert_allclose(np.asarray(found.matrix), lapack_fit(x, y).matrix, atol=1e-10)


def test_a_wide_tree_serves_the_search_and_icp(as_on_a_gpu, rng, x64):
    points, queries = ground(rng, 1500)[0], ground(rng, 3, 40)[0]
    found = nearest(jax.numpy.asarray(queries), points, k=3)
    assert_array_equal(found.indices, cKDTree(points).query(queries, 3)[1])
    shifts = rng.normal(0, 0.1, (3, 3))
    found = icp(jax.numpy.asarray(points[:200] - shifts[:, None]), points)
    assert_allclose(found.transform.translation, shifts, atol=1e-8)


def test_tiles_follow_the_memory_of_the_card(monkeypatch):
    sizes = []
    for gibibytes in (2, 16):
        card(monkeypatch, gibibytes)
        sizes.append(batching.tile_size(batching.Budget(1, points=1), 984))
    assert sizes[1] == 8 * sizes[0] and 1 << 30 < sizes[1] * 1000 <= 2 << 30
