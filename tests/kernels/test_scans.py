"""The look-up kernels, against finite differences and areas that are known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from cloudreg import Similarity
from cloudreg.registration.pair import evidence
from cloudreg.registration.station.panorama import clear_ranges, filled, nearest_by_direction
from cloudreg.registration.station.reading.scan import open_scan
from cloudreg.registration.station.station import prepare
from cloudreg.simulation.sites.site import Box
from cloudreg_kernels.scans import density, lookup, panorama
from tests.support import room, scans_of

UNIT = 0.15


def test_the_cells_of_a_panorama_are_small_and_all_used(rng):
    rays = Rotation.random(200_000, rng).apply([1, 0, 0])
    cells = panorama.cell_of(rays.T, 32)
    assert np.mean(cells != panorama.cell_of(jax.numpy.asarray(rays.T), 32)) < 1e-4
    counts = np.bincount(cells, minlength=32 * 32)
    middles = np.array([np.bincount(cells, axis) for axis in rays.T]).T / counts[:, None]
    assert counts.min() > 0 and np.linalg.norm(rays - middles[cells], axis=1).max() < 0.16


@pytest.fixture(scope="module")
def pair():
    """A panel of 2 by 0.6 m hangs under the ceiling in the first scan alone."""
    places, panel = [(-1, 0.2), (-0.5, -0.3)], Box((1.5, 0, 2.7), (0.02, 2, 0.6))
    (source, _), poses = scans_of([*room(6, 4), panel], places, step=0.4)
    (_, target), again = scans_of(room(6, 4), places, step=0.4)
    assert np.array_equal(poses, again)
    source, target = (prepare(open_scan("scan", x), UNIT) for x in (source, target))
    truth = Similarity.from_matrix(np.linalg.solve(*poses[::-1]))
    return target.from_file @ truth @ source.from_file.inverse()[None], source, target


def test_agreeing_and_contradicting_areas_are_the_planted_ones(pair):
    pose, source, target = pair
    areas = evidence.measure(pose, np.array([0.02]), source, target, 8192)
    assert_allclose(areas.agreeing * UNIT**2, 2 * 108, rtol=0.15)
    assert_allclose(areas.seen_through * UNIT**2, 1.2, rtol=0.35)
    assert areas.doubled < 0.002 * areas.agreeing


def test_the_derivatives_of_both_ways_are_those_of_finite_differences(pair):
    pose, source, target = pair
    ways = lookup.Ways.of((source.side, target.side), (target.side, source.side), 64)

    def found(step):
        turn = Rotation.from_rotvec(step[3:6] / 7).as_matrix()
        moved = jax.tree.map(np.float32, Similarity(np.exp(step[6] / 7), turn, step[:3]) @ pose)
        return lookup.partners(lookup.both_ways(moved), ways), moved

    at_rest = found(np.zeros(7))
    columns = np.array(lookup.derivatives(*lookup.in_target(*at_rest, ways), 7))
    for column, step in zip(columns, 0.02 * np.eye(7)):  # each point keeps its partner's plane
        moves = np.subtract(found(step)[0].points, found(-step)[0].points)
        assert_allclose((moves * np.array(at_rest[0].normals)).sum(0) / 0.04, column, atol=1e-3)
    assert np.abs(columns).mean((1, 2, 3)).min() > 0.1


def test_a_panorama_knows_the_range_where_points_surround_a_cell_and_nothing_elsewhere(rng):
    rays = Rotation.random(150_000, rng).apply([1, 0, 0])
    rays = rays[rays[:, 2] < 0.8]
    points = rays * np.where(rays[:, 0] > 0, 10, 20)[:, None]
    clear = clear_ranges(points, 0.03 * np.linalg.norm(points, axis=1))
    probes = np.array([[1, 0, 0], [-1, 0.2, -0.5], [0, 0, 1], [-0.005, 1, 0], [0.2, 0, -1]])
    assert_allclose(clear[panorama.cell_of(probes.T)], [10, 20, 0, 10, 10], rtol=1e-5)
    nearest = nearest_by_direction(np.vstack([points, 5 * probes]))
    assert list(nearest[panorama.cell_of(probes.T)]) == list(len(points) + np.arange(5))


@pytest.mark.parametrize("edge", np.linspace(20, 21, 6))
def test_space_is_not_empty_behind_a_wall_that_gave_no_returns(edge):
    """The wall is at 20 m, but lost over its last 0.6°. Beside it the beams reach 40 m."""
    yaw, pitch = np.mgrid[0:40:0.2, -10:10:0.2].reshape(2, -1)
    rays = Rotation.from_euler("yz", np.c_[pitch, yaw], degrees=True).apply([1, 0, 0])
    ranges, is_lost = np.where(yaw < edge, 20, 40), (yaw > edge - 0.6) & (yaw < edge)
    clear = clear_ranges((rays * ranges[:, None])[~is_lost], 0.0035 * ranges[~is_lost])
    found = clear[panorama.cell_of(rays.T)]
    assert found[is_lost].max() < 20.01
    assert_allclose(found[(abs(yaw - 30) < 6) & (abs(pitch) < 6)], 40, rtol=1e-5)


@pytest.mark.parametrize("shape", [(512, 512), (1024, 3, 1), (40, 33, 50)])
def test_an_empty_cell_takes_the_value_that_is_fewest_steps_away(shape, rng):
    places = np.indices(shape).reshape(len(shape), -1).T
    chosen, cells = rng.choice(len(places), 30, replace=False), np.full(len(places), -1, np.int32)
    cells[chosen] = np.arange(30)
    steps = np.abs(places[chosen][filled(cells.reshape(shape))] - places).sum(1)
    assert_allclose(steps, cKDTree(places[chosen]).query(places, p=1)[0])


def test_the_scanner_that_explains_a_density_is_the_planted_one_and_scipys(rng):
    place, axis = np.array([0.2, -0.1, 0.15]), np.array([0.1, 0.2, 1]) / 1.05**0.5
    points = rng.uniform(-1, 1, (3, 1500))
    points /= np.abs(points).max(0)  # on a cube
    normals, rays = np.trunc(points), points - place[:, None]
    ranges = np.linalg.norm(rays, axis=0)
    law = np.abs((rays * normals).sum(0)) / ranges**3 / np.sqrt(1 - (axis @ rays / ranges) ** 2)
    weights = np.arange(1500) < 1400
    noisy = np.where(weights, np.log(law) + rng.normal(0, 0.1, 1500), 50)
    probes = density.Probes(points, normals, noisy, weights * 1.0)
    starts = np.array([[0, 0, 0, 1, 0, 0], [-0.3, 0.2, 0, 0, 0, 1.0]])
    found = np.array(density.best_scanner(*jax.tree.map(np.float32, (starts, probes))))
    peer = least_squares(density.misfits, starts[1], args=[probes], loss="soft_l1", f_scale=0.2)
    assert_allclose(found[:3], place, atol=0.01)
    assert_allclose(found[:3], peer.x[:3], atol=1e-3)
