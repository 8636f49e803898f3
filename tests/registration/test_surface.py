import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

from cloudreg.registration.station.reading.thinning import (
    distinct_rows,
    even_sample,
    thin,
    voxel_for,
)
from cloudreg.registration.station.surface import Surface


def test_normals_and_roughness_are_lapacks(rng):
    points = rng.normal(size=(2000, 3)) * [3, 2, 0.3]
    surface = Surface.through(points, np.inf)
    patches = points[cKDTree(points).query(surface.points, 16)[1]]
    _, values, axes = np.linalg.svd(patches - patches.mean(1, keepdims=True))
    assert len(surface) > 1990
    assert_allclose(abs((surface.normals * axes[:, 2]).sum(1)), 1, rtol=0, atol=1e-10)
    assert_allclose(surface.roughness, values[:, 2] / np.sqrt(16 - 3))


def test_thinning_gives_centroids_and_ignores_a_far_stray():
    points = np.array([[0.1, 0.1, 0.1], [0.3, 0.5, 0.1], [-0.5, 0, 0], [1e12, 0, 0]])
    assert_allclose(thin([points], 1.0), [[-0.5, 0, 0], [0.2, 0.3, 0.1]])


def test_the_voxel_follows_the_area_and_not_the_duplicates(rng):
    square = np.tile(rng.uniform(-50, 50, (100_000, 3)) * [1, 1, 0], (2, 1))
    assert_allclose(voxel_for(distinct_rows(square), 2500), 2, rtol=0.05)


def test_chunks_do_not_change_the_thinning_even_where_it_must_drop_voxels(rng):
    points = rng.uniform(-20, 20, (30_000, 3)) * [1, 1, 0.01]
    for most in (np.inf, 500):
        whole = thin([points], 1.0, most)
        assert_allclose(thin(np.array_split(points, 7), 1.0, most), whole, rtol=0, atol=1e-12)
    assert 400 < len(whole) <= 500 and abs(whole.mean(0)).max() < 2


def test_a_sample_of_a_stream_is_even(rng):
    points = np.arange(300_000.0).reshape(-1, 3)
    sample = even_sample(np.array_split(points, 9), 4000)
    assert len(sample.points) == 4000
    assert_allclose(sample.centroid, points.mean(0))
    assert abs(np.histogram(sample.points[:, 0], 4)[0] - 1000).max() < 100
