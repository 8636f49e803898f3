import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from cloudreg.registration.station.reading.thinning import (
    distinct_rows,
    even_sample,
    thin,
    thin_by_range,
    voxels_for,
)
from cloudreg.registration.station.surface import Surface


def test_normals_and_roughness_are_lapacks(rng):
    points = rng.normal(size=(250, 3)) * [3, 2, 0.3]  # so few that every leaf is looked in
    surface = Surface.through(points, np.inf)
    patches = points[cKDTree(points).query(surface.points, 16)[1]]
    _, values, axes = np.linalg.svd(patches - patches.mean(1, keepdims=True))
    assert len(surface) > 245
    assert_allclose(abs((surface.normals * axes[:, 2]).sum(1)), 1, rtol=0, atol=1e-10)
    assert_allclose(surface.roughness, values[:, 2] / np.sqrt(16 - 3))


@pytest.mark.parametrize("count", [1, 15, 16, 17, 1000, 33_000])
def test_the_neighbours_on_a_surface_are_nearly_all_the_trees(count, rng):
    points = 20 * Rotation.random(count, rng).apply([1, 0, 0])
    surface = Surface.at_every_point(points, 8.0, oriented=True)
    assert_allclose(np.sort(surface.points, 0), np.sort(points, 0), rtol=0)
    ratios = surface.reach / np.minimum(cKDTree(points).query(surface.points, [16])[0][:, 0], 8)
    assert ratios.min() > 0.9999 and ratios.max() < 1.5 and np.mean(ratios < 1.0001) > 0.98


def test_thinning_gives_centroids_and_ignores_a_far_stray():
    points = np.array([[0.1, 0.1, 0.1], [0.3, 0.5, 0.1], [-0.5, 0, 0], [1e12, 0, 0]])
    assert_allclose(np.sort(thin(points, 1.0), 0), [[-0.5, 0, 0], [0.2, 0.3, 0.1]])


def test_the_voxel_follows_the_area_and_not_the_duplicates(rng):
    square = np.tile(rng.uniform(-50, 50, (100_000, 3)) * [1, 1, 0], (2, 1))
    assert_allclose(voxels_for(distinct_rows(square), [2500, 625]), [2, 4], rtol=0.05)


def test_voxels_are_dropped_evenly_and_grow_with_the_range(rng):
    points = rng.uniform(-20, 20, (300_000, 3)) * [1, 1, 0] + 0.01
    kept = thin(points, 1.0, 500)
    assert len(kept) == 500 and abs(kept.mean(0)).max() < 2
    near = np.vstack([points, points / 4, points / 8])
    ranges = np.linalg.norm(thin_by_range(near + 7, np.full(3, 7.0), 0.05, 1.0, 10**6), axis=1)
    # The voxels are 0.25 wide at a range of 5, and 0.5 at 10: a ring has as many at each.
    counts = [np.count_nonzero(abs(ranges / r - 1) < 0.1) for r in (5, 10)]
    assert_allclose(counts, 0.4 * np.pi * 400, rtol=0.1)


def test_a_sample_of_a_stream_is_even(rng):
    points = np.arange(300_000.0).reshape(-1, 3)
    sample = even_sample(np.array_split(points, 9), 4000)
    assert len(sample.points) == 4000
    assert_allclose(sample.centroid, points.mean(0))
    assert abs(np.histogram(sample.points[:, 0], 4)[0] - 1000).max() < 100
