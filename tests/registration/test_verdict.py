"""The words for a pose that too little bears out, on planted figures."""

from dataclasses import replace

import numpy as np
import pytest

from cloudreg.registration.pair import verdict
from cloudreg.registration.pair.evidence import Balance, Constraint
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.pair.poses import IDENTITY

GOOD = PairFit(
    pose=IDENTITY,
    rmse=0.01,
    balance=Balance(agreeing=3000, detail=200, against=1, fixed=0),
    off_main_planes=200,
    seen_through=1,
    misfit=0,
    constraint=Constraint(np.full(7, 300.0), np.eye(7), np.zeros(3)),
    voxel=1,
    viewpoints=2,
    iterations=7,
)


def test_a_sliver_is_too_little_overlap_whatever_else_is_wrong():
    assert verdict.fault(GOOD) is None
    assert "too little overlap" in verdict.fault(replace(GOOD, balance=Balance(100, 0, 50, 50)))


@pytest.mark.parametrize("weakness", [{"viewpoints": 0}, {"viewpoints": 1}, {"rmse": 0.18}])
def test_more_is_asked_of_a_loose_fit_and_where_a_scanner_is_not_known(weakness):
    assert "a floor and two walls" in verdict.fault(replace(GOOD, **weakness))
    assert verdict.fault(replace(GOOD, **weakness, off_main_planes=400)) is None


@pytest.mark.parametrize(
    ("motion", "words"),
    [
        ([0, -1, 0, 0, 0, 0, 0], "a shift along (0.00, 1.00, 0.00):"),
        ([0, -1, 0, 0, 0, 0.1, 0], "a turn about (0.00, 0.00, 1.00):"),
        ([-1, 0, 0, 0, 0, 0, 0.1], "the scale:"),
    ],
)
def test_a_free_motion_is_named_as_it_moves_the_shared_surface(motion, words):
    """That surface lies round (10, 0, 0), so a turn about its middle has a shift at the origin."""
    constraint = Constraint(
        np.array([0.0, 300]), np.array([motion, np.eye(7)[2]]), np.array([10.0, 0, 0])
    )
    assert f"leave a direction free, {words}" in verdict.fault(replace(GOOD, constraint=constraint))


def test_walls_that_nearly_fit_need_detail_to_bear_them_out():
    inexact = replace(GOOD, misfit=0.05)
    assert "those not exactly" in verdict.fault(inexact) and verdict.could_be_right(inexact)
    assert verdict.fault(inexact, expected=True) is None
    assert verdict.fault(replace(inexact, balance=Balance(3000, 450, 1, 0))) is None
