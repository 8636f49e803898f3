"""Voxels and cubes by hashing, against NumPy's sorting and LAPACK."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cloudreg_kernels.scans import grouping
from cloudreg_kernels.scans.targets.cells import CellShapes, cell_shapes
from cloudreg_kernels.scans.voxels import Grid, centroids, occupied

ROWS = 1 << 15
GRID = Grid(np.array([5e5, 5e6, 300]), np.float64(0.5))


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64(True):
        yield


def padded(rows, rng):
    """The padding is whatever was in memory: here copies of the rows, and NaN."""
    table = rows[rng.integers(len(rows), size=ROWS)]
    table[::3] = np.nan
    table[: len(rows)] = rows
    return table, np.int32(len(rows))


@pytest.mark.parametrize("is_cpu", [True, False])
@pytest.mark.parametrize("distinct", [1, 3000, 2**32])
def test_each_key_finds_its_first_row_however_full_the_table(distinct, is_cpu, rng, monkeypatch):
    monkeypatch.setattr(grouping, "on_cpu", lambda: is_cpu)
    keys = rng.integers(distinct, size=ROWS, dtype=np.uint32)
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    found = jax.jit(lambda: grouping.first_rows(jax.numpy.asarray(keys), np.int32(ROWS)))()
    assert_array_equal(found, firsts[numbers])


def test_centroids_and_their_number_at_map_coordinates(rng):
    points = rng.uniform(-4, 4, (20_001, 3)) + GRID.centre
    offsets = points - GRID.centre
    _, firsts, numbers = np.unique(offsets // 0.5, True, True, axis=0)
    sums = np.stack([np.bincount(numbers, along) for along in offsets.T], 1)
    expected = (sums / np.bincount(numbers)[:, None])[np.argsort(firsts)]
    found, count = centroids(*padded(points, rng), GRID, 8192)
    assert_allclose(found[:count], expected, rtol=0, atol=1e-10)
    assert_allclose(jax.jit(occupied)(*padded(points, rng), GRID), len(expected), rtol=0.003)
    assert centroids(padded(points, rng)[0], np.int32(0), GRID, 8192)[1] == 0


def test_too_many_voxels_are_dropped_evenly_and_not_from_the_end_of_the_file(rng):
    points = rng.uniform(-30, 30, (30_000, 3))
    points = points[np.argsort(points[:, 0])] + GRID.centre
    found, count = centroids(*padded(points, rng), GRID, 8192)
    assert 7600 < count <= 8192
    assert_allclose(np.histogram(found[:count, 0], 4, (-30, 30))[0], count / 4, rtol=0.08)


def shapes_of(cubes, rng):
    """Each list of points lies in its own cube of 0.1."""
    rows = np.vstack([own + np.array([0.2 * k + 30, 0, 0, 0]) for k, own in enumerate(cubes)])
    table, count = padded(rows.astype("f4"), rng)
    found, count = jax.jit(cell_shapes)(table.T, count, *np.float32([0, 0.1, 100]))
    return CellShapes.of(np.asarray(found[:count]))


def test_a_cube_shows_its_plane_its_sphere_and_its_contrast(rng):
    flat = rng.uniform(0.01, 0.09, (40, 4)) * [1, 1, 0.03, 0] + [0, 0, 0.08, 1e4]
    flat[::2, 3] += 60
    rays = rng.normal(size=(40, 3)) * [0.15, 0.15, 0] + [0, 0, 1]
    ball = 0.07 * rays / np.linalg.norm(rays, axis=1, keepdims=True) + [0.05, 0.05, 0]
    found = shapes_of([flat, np.c_[ball, np.ones(40)], flat[:6]], rng)
    _, sizes, axes = np.linalg.svd(flat[:, :3] - flat[:, :3].mean(0))
    assert_allclose(found.centroid[0] - [30, 0, 0], flat[:, :3].mean(0), atol=1e-5)
    assert abs(found.normal[0] @ axes[2]) > 1 - 1e-6
    assert_allclose(found.off_plane[0], sizes[2] / 37**0.5, rtol=0.01)
    assert_allclose([*found.centre[1], found.radius[1]], [30.25, 0.05, 0, 0.07], atol=1e-4)
    assert found.off_sphere[1] < 1e-4 < found.off_plane[1]
    assert_allclose(found.contrast, [0.3, 0], atol=1e-3)


def test_repeated_points_and_lines_leave_the_noise_of_a_scan_known(rng):
    heaps = [np.tile(rng.uniform(0.01, 0.09, 4), (n, 1)) for n in [2000, *[9] * 300]]
    lines = [np.linspace(*rng.uniform(0.01, 0.09, (2, 4)), 9) for _ in range(300)]
    found = shapes_of(heaps + lines, rng)
    assert len(found.radius) == 600 and (np.fmin(found.off_plane, found.off_sphere) < 2e-4).all()
