"""Hashemi's noise study. Schut's experiments share their compiled kernels with test_classical."""

import numpy as np

from cloudreg.simulation.papers import hashemi


def test_the_printed_bounds_hold_for_least_squares_and_not_for_three_points():
    found = hashemi.errors(0, 12)
    bounds = list(hashemi.BOUNDS.values())
    rms = np.sqrt(np.mean(found[hashemi.ALL][-1] ** 2, 0))
    assert (rms < bounds).all() and (np.nanmedian(found[hashemi.THREE][-1], 0) > bounds).all()
    # The scale's error is sigma sqrt(1 + s^2) / (sqrt(n) radius), and the radius is 1,000 m.
    scales = np.array([setting[0] for setting in hashemi.SETTINGS])
    assert abs(rms[0] / (0.5 * np.sqrt(np.mean(1 + scales**2) / 1000) / 1000) - 1) < 0.15
