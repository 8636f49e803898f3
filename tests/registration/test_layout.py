"""The probabilities, the other places and the groups, on sites whose symmetry is known."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.simulation.sites import scanner, site
from cloudreg.simulation.sites.building import WIDTH, hall, like_rooms
from cloudreg.simulation.sites.demo import pose_error
from tests.support import moved, pair_cases, room, scans_of, write_las, yard_scans, yaw_matrix


def turned_about_the_middle(transforms, poses):
    """For each, by how many degrees it turns the source against the truth, about the site's z."""
    found = [poses[0] @ own.matrix @ np.linalg.inv(poses[1]) for own in transforms]
    assert_allclose([own[:3, 3] for own in found], 0, atol=0.02)
    return sorted(round(np.degrees(np.arctan2(own[1, 0], own[0, 0]))) % 360 for own in found)


@pytest.mark.parametrize(("length", "turns"), [(10, [0, 180]), (7, [0, 90, 180, 270])])
def test_the_poses_of_a_bare_room_share_the_probability(length, turns):
    (target, source), poses = scans_of(room(length, 7), [(-1.5, -0.4), (2, 0.5)])
    pair = cloudreg.register_pair(source, target)
    others = [own for own in pair.alternatives if own.probability > 0.001]
    assert not pair.accepted
    assert_allclose([x.probability for x in (pair, *others)], 1 / len(turns), atol=0.02)
    assert turned_about_the_middle([x.transform for x in (pair, *others)], poses) == turns


def test_the_confidence_is_the_one_threshold():
    """A crate gives a bare room's true pose some odds over its half turn."""
    solids = [*room(10, 7), site.Box((3, 2.5, 0.25), (0.5, 0.5, 0.5))]
    (target, source), poses = scans_of(solids, [(-1.5, -0.4), (2, 0.5)])
    chance = cloudreg.register_pair(source, target).probability
    assert 0.6 < chance < 0.9999
    odds = chance / (1 - chance)
    lower, higher = (
        cloudreg.register_pair(source, target, confidence=x / (1 + x))
        for x in (odds / 1.2, odds * 1.2)
    )
    assert lower.accepted and not higher.accepted
    assert turned_about_the_middle([lower.transform], poses) == [0]


@pytest.mark.parametrize("confidence", [0.3, 1, 99.9, "high", np.nan])
def test_a_confidence_that_is_no_probability_is_refused(confidence):
    with pytest.raises(cloudreg.CloudregError, match="confidence must be a probability"):
        cloudreg.register([None] * 2, confidence=confidence)


def test_no_half_turn_of_a_nearly_symmetric_hall_beats_a_thin_overlap():
    cases, verdicts = pair_cases(), []
    solids, places = hall(rng := np.random.default_rng(0))
    clouds, poses = scans_of(solids, places, rng, step=0.5)
    scans = [cases.Scan(str(k), *own) for k, own in enumerate(zip(clouds, poses))]
    for case in cases.pairs(scans, "thin"):
        pair = cloudreg.register_pair(case.source, case.target)
        verdicts.append(cases.judge(case, pair.transform.matrix if pair.accepted else None))
    assert len(verdicts) == 6 and "wrong" not in verdicts and "right" in verdicts


def test_many_stations_of_a_busy_site_hold_together():
    """During each scan two more of the cars are away, so each station adds to all others' costs."""
    rng = np.random.default_rng(0)
    yard, turns = site.yard(rng), rng.permutation(16) * np.pi / 8
    spots = rng.uniform(7, 14, (16, 1)) * np.c_[np.cos(turns), np.sin(turns)]
    cars = [site.Box((*spot, 0.7), (2, 1.2, 1.4), rng.uniform(0, 180)) for spot in spots]
    poses = [scanner.set_up(3 * np.cos(k), 3 * np.sin(k), rng) for k in range(8)]
    clouds = [
        scanner.scan([*yard, *cars[: 2 * k], *cars[2 * k + 2 :]], pose, rng, 0.6)
        for k, pose in enumerate(poses)
    ]
    survey = cloudreg.register(clouds, reference=0, no_targets=True)
    assert all(station.placed for station in survey.stations)
    for station, cloud, pose in zip(survey.stations, clouds, poses):
        truth = np.linalg.solve(poses[0], pose)
        assert pose_error(station.transform.matrix, truth, cloud)[1] < 0.005


def test_two_rooms_that_differ_in_a_crate_are_not_taken_for_one(cli):
    """The stations between the two are missing, so none shows that there are two."""
    building = like_rooms(np.random.default_rng(0), 4, pieces=0)
    crate = site.Box((2 * WIDTH + 3, 3.5, 0.4), (0.8, 0.8, 0.8))
    clouds, poses = scans_of([*building.site, crate], building.in_rooms[1:3], step=0.5)
    clouds = [x[moved(pose, x)[:, 1] > 0.14] for x, pose in zip(clouds, poses)]
    survey = cloudreg.register(write(clouds, ["s3", "s7"]))
    assert not survey.stations[1].placed and "a like place" in survey.stations[1].reason


@pytest.fixture(scope="module")
def shut_in():
    """A corridor with two doorways, and two scans of one of its bare rooms with the door shut."""
    building = like_rooms(np.random.default_rng(0), 3, pieces=0)
    places = [building.in_corridor[1], *building.in_doorways[1:], (WIDTH + 2.9, 4), (WIDTH + 1, 3)]
    clouds, poses = scans_of(building.site, places, step=0.5)
    clouds[3:] = [x[moved(pose, x)[:, 1] > 0.14] for x, pose in zip(clouds[3:], poses[3:])]
    return clouds, poses


def write(clouds, names):
    for name, cloud in zip(names, clouds):
        write_las(Path(f"{name}.laz"), cloud, step=1e-4)
    return [f"{name}.laz" for name in names]


def test_a_group_that_is_left_out_is_delivered_in_its_own_frame(cli):
    indoors = [*room(30, 20), site.Box((8, 5, 1), (4, 3, 2), 20), site.Box((-5, -6, 1), (2, 5, 2))]
    inside, poses = scans_of(indoors, [(-3, 0), (3, 1)])
    files = write([*yard_scans(3, 3)[0], *inside], ["a", "b", "c", "in1", "in2"])
    run = cli("register", *files, "-o", "out", "--voxel", "1")
    assert run.status == 3 and "NOT placed, in the frame of in1" in run.err
    *placed, first, second = json.loads(Path("out/poses.json").read_text())["stations"]
    assert all(own["probability"] > 0.999 and own["group_matrix"] is None for own in placed)
    assert second["matrix"] is None and second["probability"] < 0.01
    assert_allclose(first["group_matrix"], np.eye(4), atol=1e-12)
    truth = moved(np.linalg.solve(*poses), inside[1])
    assert abs(moved(second["group_matrix"], inside[1]) - truth).max() < 0.005
    assert abs(cloudreg.read("out/group-1/in2.laz").points - truth).max() < 0.005
    assert not Path("out/in2.laz").exists()
    assert "Group 1 by itself, in the frame of in1" in Path("out/report.html").read_text("utf-8")

    assert cli("register", *files[:3], "-o", "out").status == 0
    assert not Path("out/group-1").exists()


def test_a_station_between_two_like_rooms_has_both_places_and_a_neighbour_settles_it(cli, shut_in):
    clouds, poses = (own[:4] for own in shut_in)
    files = write(clouds, ["a", "b", "c", "d"])
    survey = cloudreg.register(files)
    places = survey.stations[3].alternatives[:2]
    assert not survey.stations[3].placed and sum(own.probability for own in places) > 0.99
    assert survey.stations[3].probability == places[0].probability
    xs = sorted((poses[0] @ own.transform.matrix)[0, 3] for own in places)
    assert_allclose(xs, [WIDTH + 2.9, 2 * WIDTH + 2.9], atol=0.02)

    Path("edits.toml").write_text('[[near]]\nstations = ["b", "d"]')
    run = cli("register", *files, "-o", "out", "--poses-only", "--edits", "edits.toml")
    assert run.status == 0 and "placed by hand, through the edits: d" in run.err
    matrix = json.loads(Path("out/poses.json").read_text())["stations"][3]["matrix"]
    assert pose_error(np.array(matrix), np.linalg.solve(poses[0], poses[3]), clouds[3])[1] < 0.002
    # Through a door, most of what lies close is the two faces of a wall, which give no section.
    page = Path("out/report.html").read_text(encoding="utf-8")
    panels = [own.partition("</section>")[0] for own in page.split(' id="link-')[1:]]
    assert len(panels) >= 3 and all(" apart" in own for own in panels)


def test_the_other_places_follow_the_survey_into_another_frame(shut_in):
    clouds, poses = (own[:4] for own in shut_in)
    frame = yaw_matrix(40, (500_000, 5_000_000, 30))
    survey = cloudreg.register([moved(frame, clouds[0]), *clouds[1:]])
    truth = frame @ np.linalg.solve(poses[0], poses[3])
    errors = (
        pose_error(x.transform.matrix, truth, clouds[3])[1] for x in survey.stations[3].alternatives
    )
    assert min(errors) < 0.01


def test_two_scans_of_one_bare_room_may_be_of_two_where_the_corridor_shows_two(shut_in):
    assert [own.group for own in cloudreg.register(shut_in[0]).stations] == [0, 0, 0, 1, 2]
