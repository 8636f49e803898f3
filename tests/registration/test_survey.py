"""`register` on simulated sites, where the truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cloudreg
from cloudreg.io.names import station_names
from cloudreg.registration.names import walk_order
from cloudreg.registration.survey import network
from cloudreg.simulation.sites import site
from cloudreg.simulation.sites.demo import pose_error
from tests.support import moved, room, scans_of, yard_scans


@pytest.fixture(scope="module")
def district():
    rng = np.random.default_rng(5)
    solids, places = site.district(rng, 4, 2)
    clouds, poses = scans_of(solids, rng.permutation(places), step=0.5)
    return cloudreg.register(clouds), clouds, [np.linalg.solve(poses[0], pose) for pose in poses]


def test_eight_stations_are_placed_to_a_millimetre(district):
    survey, clouds, truths = district
    assert survey.reference == "0"
    assert_array_equal(survey.stations[0].transform.matrix, np.eye(4))
    for station, points, truth in zip(survey.stations, clouds, truths):
        degrees, shift = pose_error(station.transform.matrix, truth, points)
        assert station.placed and station.checked_by_loop and degrees < 0.005 and shift < 0.001
    accepted = [link for link in survey.links if link.accepted]
    assert 8 <= len(accepted) <= len(survey.links) < 28
    assert all(link.checked_by_loop and 0 < link.misclosure < 0.005 for link in accepted)


def test_a_needless_weak_link_does_not_open_the_loops_of_firm_ones():
    rng = np.random.default_rng(6)  # has weak pairs whose own ICP stops over 20 mm from the truth
    solids, places = site.district(rng, 4, 2)
    survey = cloudreg.register(scans_of(solids, rng.permutation(places), step=0.5)[0])
    assert all(station.checked_by_loop for station in survey.stations)
    assert all(link.misclosure < 0.005 for link in survey.links if link.accepted)


def test_the_stated_precision_is_within_three_times_the_errors(district):
    survey, clouds, truths = district
    ratios = [
        np.divide(
            pose_error(station.transform.matrix, truth, points.mean(0, keepdims=True)),
            (station.rotation_sigma, station.position_sigma),
        )
        for station, points, truth in list(zip(survey.stations, clouds, truths))[1:]
    ]
    spread = np.sqrt(np.mean(np.square(ratios), axis=0))
    assert np.all((spread > 1 / 3) & (spread < 3))


def test_a_separate_group_is_reported_as_one_and_the_largest_holds_the_reference():
    furnished = [
        *room(30, 20),
        site.Box((8, 5, 1), (4, 3, 2), 20),
        site.Box((-5, -6, 1), (2, 5, 2)),
    ]
    indoors = scans_of(furnished, [(-3, 0), (3, 1)])[0]
    outdoors = yard_scans(3, 3)[0]
    survey = cloudreg.register([indoors[0], *outdoors, indoors[1]], voxel=1.0)
    assert survey.reference == "1"
    assert [station.group for station in survey.stations] == [1, 0, 0, 0, 1]
    for station in survey.stations[::4]:
        assert not station.placed and "separate group of 2" in station.reason
        assert np.isnan(station.transform.matrix[:3]).all() and np.isnan(station.position_sigma)


def test_a_stray_first_file_keeps_no_scale_from_being_found():
    clouds, poses = yard_scans(1)
    stray = np.linspace(0, 20, 500)[:, None] * [1, 2, 3]
    survey = cloudreg.register([stray, clouds[0], 3 * clouds[1]], model="similarity")
    assert [station.placed for station in survey.stations] == [False, True, True]
    assert "next to no surface" in survey.stations[0].reason
    placed = survey.stations[2].transform.apply(3 * clouds[1])
    assert abs(placed - moved(np.linalg.solve(*poses), clouds[1])).max() < 0.005


def test_aligned_clouds_stay_without_any_search(monkeypatch):
    clouds, poses = yard_scans(6, 3)
    monkeypatch.delattr(network, "search")
    aligned = [moved(pose, points) + 1000 for pose, points in zip(poses, clouds)]
    survey = cloudreg.register(aligned, reference=2)
    assert survey.reference == "2"
    for station, points in zip(survey.stations, aligned):
        assert abs(station.transform.apply(points) - points).max() < 0.002


def test_no_two_stations_get_one_name():
    paths = ["a/s.laz", "b/S.ply", "s-2.las", "c/s.laz", np.zeros((1, 3))]
    assert station_names(paths) == ["s", "S-3", "s-2", "s-4", "4"]


def test_the_walk_follows_the_numbers_in_the_names():
    walk = walk_order(["Scan10", "scan2", "scan001", "scan9", "hall", "0"])
    assert walk == [13, 3, 2, 12, 1, 0]


@pytest.mark.parametrize(
    ("names", "follow"),
    [
        ("s1 s2 s5 s6", [True, False, True]),
        ("s10 s20 s30 s50", [True, True, False]),
        ("0930.laz 1012.laz 1147.laz", [True, True]),
        ("a1 a2 b1 b3", [True, True, False]),
    ],
)
def test_stations_do_not_follow_one_another_where_numbers_are_missing(names, follow):
    assert (np.diff(walk_order(names.split())) == 1).tolist() == follow


@pytest.mark.parametrize(
    ("clouds", "options", "message"),
    [
        ("s0.laz", {}, "a list of stations"),
        ([None] * 2001, {}, "at most 2000; got 2001"),
        ([None] * 3, {"reference": 3}, "'3' is not one of 0, 1, 2"),
        ([None] * 3, {"initial": [np.eye(4)]}, "for each of the 3 stations"),
    ],
)
def test_bad_arguments_are_refused_before_any_reading(clouds, options, message):
    with pytest.raises(cloudreg.CloudregError, match=message):
        cloudreg.register(clouds, **options)
