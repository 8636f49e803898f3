"""The look-up kernels, against finite differences and areas that are known."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from cloudreg import Similarity
from cloudreg.registration.pair import evidence
from cloudreg.registration.station.reading.scan import open_scan
from cloudreg.registration.station.station import prepare
from cloudreg.simulation.sites.site import Box
from cloudreg_kernels.scans import alignment, lookup, panorama
from cloudreg_kernels.scans import evidence as kernel
from tests.support import central_differences, planted, room, scans_of

UNIT = 0.15


def test_a_motion_is_carried_into_the_other_frame_as_finite_differences_carry_it(rng, x64):
    poses, radius, points = planted(rng, 1), 7.0, rng.normal(size=(5, 3))

    def small(step):
        turn = Rotation.from_rotvec(step[3:6] / radius).as_matrix()
        return Similarity(np.exp(step[6] / radius), turn, step[:3])

    pose, change = poses[0], np.asarray(lookup.into_target(poses, radius))[0]
    [there], [here] = (
        central_differences(moving, [np.zeros(7)])
        for moving in (
            lambda step: (pose.inverse() @ small(step) @ pose).apply(points),
            lambda step: small(change @ step).apply(points),
        )
    )
    assert_allclose(here, there, atol=1e-6)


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
    assert areas.doubled + areas.misfit < 0.002 * areas.agreeing


def test_every_product_asks_for_full_precision_and_nothing_calls_the_host(pair):
    pose, source, target = pair
    sides, one = (source.side, target.side), np.float32(1)

    def both(pose):
        schedule = alignment.Schedule(one, one, np.int32(3))
        pose, rms = alignment.align(pose, *sides, schedule, np.ones(7, "f4"), one, 256)
        return kernel.measure(pose, *sides, kernel.Tolerances(one, rms, one, one, one), one, 256)

    start = jax.tree.map(np.float32, pose)
    lowered = (
        jax.jit(lambda pose: tuple(both(pose))).trace(start).lower(lowering_platforms=("cuda",))
    )
    products = re.findall(r"stablehlo\.dot_general.*", program := lowered.as_text())
    assert products and all("HIGHEST" in line for line in products)
    assert not re.search(r"@\w*callback|stablehlo\.(send|outfeed)", program)
