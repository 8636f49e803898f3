"""`nearest` against SciPy's k-d tree, and `normals` against LAPACK."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import cloudreg
from tests.support import UTM, central_differences, python

GEOCENTRIC = np.array([4_157_222.0, 664_789.0, 4_774_952.0])
CLOUDS = {
    "clustered": lambda x: x * 10.0 ** (np.arange(len(x)) % 7 - 4)[:, None] + np.round(x[::-1]),
    "duplicated": np.round,
    "flat": lambda x: x * [1, 1, 0],
    "a line": lambda x: x * [0, 1, 0],
    "geocentric": lambda x: x / 1000 + GEOCENTRIC,
    "one far stray": lambda x: np.r_[x[1:], [[1e12, 0, 0]]],
}


@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("kind", CLOUDS)
def test_the_nearest_are_scipys(kind, k, rng):
    points, query = (CLOUDS[kind](rng.normal(size=(n, 3))) for n in (5000, 500))
    query += rng.normal(0, 1e-4, query.shape)
    indices, distances = cloudreg.nearest(query, points, k=k)
    assert_allclose(distances, cKDTree(points).query(query, range(1, k + 1))[0], rtol=1e-14)
    assert_allclose(
        np.linalg.norm(points[indices] - query[:, None], axis=-1), distances, rtol=1e-14
    )
    assert all(len(set(row)) == k for row in indices)


def test_float32_clouds_too_large_for_short_sorting_keys(rng):
    points, query = (rng.normal(size=(n, 3)).astype("f4") for n in (9000, 300))
    found = cloudreg.nearest(jnp.asarray(query), points)
    assert found.distances.dtype == "f4"
    assert_array_equal(found.indices[:, 0], cKDTree(points).query(query)[1])


def test_batches_broadcast_and_masks_and_limits_hold(rng):
    points, query = rng.normal(size=(3, 1, 50, 3)), rng.normal(size=(4, 20, 3))
    weights, limits = rng.random((3, 1, 50)) < 0.5, np.array([0.3, 0.6, 1, np.inf])
    points[~weights], weights[2], query[0, 0] = np.nan, False, np.nan
    found = cloudreg.nearest(query, points, weights, k=30, max_distance=limits)
    assert found.shape == (3, 4) and found[1, 2].indices.shape == (20, 30)
    every = np.nan_to_num(
        np.linalg.norm(query[:, :, None] - points[:, :, None], axis=-1), nan=np.inf
    )
    every[~(weights[:, :, None] & (every < limits[:, None, None]))] = np.inf
    assert_allclose(found.distances, np.sort(every)[..., :30], rtol=1e-14)
    assert_array_equal(
        found.indices, np.where(found.distances < np.inf, every.argsort()[..., :30], -1)
    )


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("shapes", [[(0, 3), (5, 3)], [(5, 3), (0, 3)], [(0, 2, 3), (5, 3)]])
def test_empty_clouds_and_batches(shapes, xp):
    indices, distances = cloudreg.nearest(*map(xp.ones, shapes), k=2)
    assert indices.shape == (*shapes[0][:-1], 2) and (indices == -1).all()
    assert np.isinf(distances).all()


def test_a_million_queries_in_a_million_points_take_under_a_gigabyte():
    if sys.platform != "linux":
        pytest.skip("the peak memory is read from /proc")
    run = python(
        """if True:
        import numpy as np, cloudreg
        points = np.random.default_rng(0).normal(size=(1_000_000, 3))
        points[::2] = 9  # as a scanner writes for no return
        indices, distances = cloudreg.nearest(points[::-1] + 1e-7, points)
        assert (points[indices[:, 0]] == points[::-1]).all()
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])"""
    )
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) * 1024 < 1e9


def test_normals_are_lapacks_and_face_the_viewpoint(rng):
    points, viewpoints = (
        rng.normal(size=(400, 3)) * [3, 3, 0.3] + UTM,
        rng.normal(size=(2, 3)) + UTM,
    )
    near = points[cKDTree(points).query(points, 20)[1]]
    expected = np.linalg.svd(near - near.mean(1, keepdims=True))[2][:, 2]
    expected = expected * np.sign(np.sum(expected * (viewpoints[:, None] - points), -1))[..., None]
    assert_allclose(cloudreg.normals(points, viewpoint=viewpoints), expected, atol=1e-7)


def test_a_point_with_no_plane_has_no_normal(rng):
    clouds, weights = rng.normal(size=(3, 400, 3)) * [1, 1, 0], np.ones((3, 400))
    clouds[0, :, 1], clouds[1, 0], weights[1, 1], weights[2, 2:] = 0, np.nan, 0, 0
    found = cloudreg.normals(clouds, weights)
    assert np.isnan(found[::2]).all() and np.isnan(found[1, :2]).all()
    assert_allclose(abs(found[1, 2:, 2]), 1)


def test_both_work_under_vmap_and_have_the_derivatives_of_finite_differences(rng, x64):
    clouds = rng.normal(size=(2, 12, 3)) * [1, 1, 0.2]

    def figures(points):
        distances = cloudreg.nearest(points[:3] + 0.1, points, k=2).distances
        return jnp.r_[distances.ravel(), cloudreg.normals(points, k=6, viewpoint=[0, 0, 9])[0]]

    both = jax.jit(jax.vmap(figures))
    assert_allclose(
        jax.jit(jax.jacrev(both))(clouds), *central_differences(both, [clouds]), atol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 0}, "k must be a whole number"),
        ({"k": 1.5}, "k must be a whole number"),
        ({"max_distance": -1}, "max_distance must be positive"),
        ({"weights": np.ones(3)}, r"weights must have shape \(\.\.\., 5\)"),
        ({"query": np.ones((4, 2))}, "add z = 0"),
    ],
)
def test_wrong_arguments_are_named(options, words):
    with pytest.raises(cloudreg.CloudregError, match=words):
        cloudreg.nearest(**{"query": np.ones((4, 3)), "points": np.ones((5, 3))} | options)
