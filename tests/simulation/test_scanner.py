import numpy as np
from numpy.testing import assert_allclose

from cloudreg.simulation.sites import scanner
from cloudreg.simulation.sites.site import Box, Column, first_hits
from tests.support import moved


def test_near_things_hide_far_ones():
    site = [Box((10, 0, 0), (2, 100, 100)), Column((5, 0, -1), 1, 2), Box((0, 5, 0), (2, 2, 2), 45)]
    rays = np.array([[1, 0, 0], [0.8, 0, 0.6], [0, 1, 0], [-1, 0, 0]])
    assert_allclose(first_hits(site, np.zeros(3), rays), [4, 9 / 0.8, 5 - np.sqrt(2), np.inf])


def test_noise_is_along_the_beam_and_density_falls_with_range(rng):
    pose = scanner.set_up(1, 2, rng)
    points = scanner.scan([Box((0, 0, -0.5), (500, 500, 1))], pose, rng)
    ranges, heights = np.linalg.norm(points, axis=1), moved(pose, points)[:, 2]
    assert_allclose(np.std(heights * ranges / pose[2, 3]), scanner.RANGE_NOISE, rtol=0.02)
    assert np.sum((ranges > 4) & (ranges < 8)) > 1.5 * np.sum((ranges > 8) & (ranges < 16))
