"""Like rooms along a corridor: every station is placed right, or left out with the reason."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg.simulation.sites import scanner
from cloudreg.simulation.sites.building import WIDTH, like_rooms
from cloudreg.simulation.sites.demo import pose_error
from cloudreg.simulation.sites.site import Box, Column
from tests.support import moved, scans_of, yaw_matrix

STEP = 0.5


def errors(survey, clouds, poses):
    """The RMS error of each placed station's points."""
    frame = poses[int(survey.reference)]
    return [
        pose_error(station.transform.matrix, np.linalg.solve(frame, pose), points)[1]
        for station, points, pose in zip(survey.stations, clouds, poses)
        if station.placed
    ]


@pytest.fixture(scope="module")
def furnished():
    rng = np.random.default_rng(0)
    building = like_rooms(rng, 3, pieces=4)
    places = np.vstack([building.in_corridor[::2], building.in_doorways, building.in_rooms])
    return building, *scans_of(building.site, rng.permutation(places), step=STEP)


def test_like_rooms_in_any_order_are_not_laid_on_one_another(furnished):
    _, clouds, poses = furnished
    survey = cloudreg.register(clouds)
    found = errors(survey, clouds, poses)
    assert len(found) == 8 and max(found) < 0.0015
    assert all("no other place fits" in station.reason for station in survey.stations[1:])


def test_stations_that_were_moved_away_from_their_scanners_are_placed_too(furnished):
    _, clouds, poses = furnished
    rng = np.random.default_rng(1)
    frames = [yaw_matrix(0, rng.uniform(-50, 50, 3)) for _ in clouds]
    for frame in frames:
        frame[:3, :3] = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    clouds = [moved(frame, points) for frame, points in zip(frames, clouds)]
    poses = [pose @ np.linalg.inv(frame) for frame, pose in zip(frames, poses)]
    found = errors(cloudreg.register(clouds), clouds, poses)
    assert len(found) == 8 and max(found) < 0.0015


def test_two_like_rooms_alone_are_told_apart_by_their_furniture(furnished):
    building = furnished[0]
    clouds, poses = scans_of(building.site, building.in_rooms[:2], step=STEP)
    assert not cloudreg.register_pair(*clouds).accepted
    stacked = np.linalg.solve(poses[1], yaw_matrix(0, (WIDTH, 0, 0)) @ poses[0])
    pair = cloudreg.register_pair(*clouds, initial=stacked)
    assert not pair.accepted and "where the other scanner saw empty space" in pair.reason


def test_people_and_a_door_that_moved_condemn_nothing(furnished):
    building, rng = furnished[0], np.random.default_rng(2)
    passing = [
        [Column((2.6, 3.6, 0), 0.2, 1.8), Box((0.62, 0.6, 1.0), (0.04, 0.9, 2.0))],
        [Column((2.4, 1.2, 0), 0.2, 1.8), Box((0.4, 0.55, 1.0), (0.04, 0.9, 2.0), 30)],
    ]
    poses = [scanner.set_up(*place, rng) for place in ((1.6, 2.0), (2.0, 3.0))]
    target, source = (
        scanner.scan(building.site + more, pose, rng, STEP) for more, pose in zip(passing, poses)
    )
    pair = cloudreg.register_pair(source, target)
    assert pair.accepted
    assert pose_error(pair.transform.matrix, np.linalg.solve(*poses), source)[1] < 0.0015


def test_a_station_that_fits_two_bare_rooms_is_left_out_and_both_are_named():
    building = like_rooms(np.random.default_rng(0), 3, pieces=0)
    places = [building.in_corridor[1], *building.in_doorways[1:], (WIDTH + 2.9, 4.0)]
    clouds, poses = scans_of(building.site, places, step=STEP)
    clouds[3] = clouds[3][moved(poses[3], clouds[3])[:, 1] > 0.14]  # with the door shut
    survey = cloudreg.register(clouds)
    assert [station.placed for station in survey.stations] == [True, True, True, False]
    assert max(errors(survey, clouds, poses)) < 0.0015

    reason = survey.stations[3].reason
    assert "another pose fits as well: either 3 stands at" in reason
    named = [
        moved(poses[int(neighbour)], np.array([numbers.split(",")], float))[0, :2]
        for numbers, neighbour in re.findall(r"at \((.*?)\) in (\d)", reason)
    ]
    assert np.allclose(
        sorted(map(tuple, named)), [(WIDTH + 2.9, 4), (2 * WIDTH + 2.9, 4)], atol=0.1
    )


def test_bare_rooms_are_not_stacked_though_they_fit_each_other_best():
    """Only the corridor shows that there are two. The first is the reference, which exposes it."""
    building = like_rooms(np.random.default_rng(3), 3, pieces=0)
    places = [(WIDTH + 1.1, 1.8), (2 * WIDTH + 1.2, 2.0), *building.in_corridor[1:]]
    clouds, poses = scans_of(building.site, places, step=STEP)
    survey = cloudreg.register(clouds, reference=0)
    assert max(errors(survey, clouds, poses)) < 0.0015


def test_a_pose_that_passes_by_itself_is_refused_by_the_other_stations():
    """The stray is from a floor whose first room is the same, but whose corridor is narrower."""
    building = like_rooms(np.random.default_rng(4), 2, pieces=4)
    clouds, poses = scans_of(building.site, [(3.0, 0.7), building.in_doorways[0]], step=STEP)
    walls = [Box((4, -1.7, 1.4), (6, 1, 2.8))]
    stray = scans_of([*building.site, *walls], [(1.1, 0.12)], seed=1, step=STEP)[0]
    assert cloudreg.register_pair(stray[0], clouds[0]).accepted

    initial = [*poses, None]
    survey = cloudreg.register([*clouds, *stray], initial=initial)
    assert [station.placed for station in survey.stations] == [True, True, False]
    assert "fits by itself, but not with the stations that overlap" in survey.stations[2].reason
