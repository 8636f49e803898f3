"""A bare corridor, whose stations only targets can place."""

import numpy as np
import pytest

import cloudreg
from cloudreg.simulation.sites.demo import pose_error
from tests.support import corridor_scans


def largest_error(survey, clouds, poses):
    return max(
        pose_error(station.transform.matrix, np.linalg.solve(poses[0], pose), cloud)[1]
        for station, cloud, pose in zip(survey.stations, clouds, poses)
    )


@pytest.mark.parametrize(("spheres", "shared"), [(range(8), 3), ((0, 2, 3, 4), 2)])
def test_targets_fix_what_the_walls_leave_free(spheres, shared):
    clouds, poses = corridor_scans(spheres)
    survey = cloudreg.register(clouds)
    assert largest_error(survey, clouds, poses) < 0.0015
    assert all(f"{shared} targets and the surfaces agree" in link.reason for link in survey.links)
    assert all("targets confirm it" in station.reason for station in survey.stations[1:])


def test_without_them_the_corridor_is_refused():
    source, target, _ = corridor_scans()[0]
    assert cloudreg.register_pair(source, target).accepted
    assert not cloudreg.register_pair(source, target, no_targets=True).accepted


def test_one_shared_target_proves_nothing():
    assert not cloudreg.register_pair(*corridor_scans((1, 3, 6))[0][:2]).accepted


def test_a_layout_that_matches_in_two_ways_is_refused():
    survey = cloudreg.register(corridor_scans(range(6), periodic=True)[0], reference=0)
    assert [station.placed for station in survey.stations] == [True, False, False]
    assert "another pose fits as well" in survey.stations[1].reason
