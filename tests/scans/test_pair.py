"""`register_pair` on simulated sites, where the truth is known, and on real scans."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg.simulation import scanner, site
from cloudreg.simulation.demo import pose_error
from cloudreg.simulation.site import Box
from tests.support import UTM, moved, open3d_or_skip, pair_cases, reference, yaw_matrix


def two_scans(solids, seed=0, apart=3.0):
    rng = np.random.default_rng(seed)
    poses = [scanner.set_up(x, y, rng) for x, y in ((apart, 0.5), (-apart, -0.4))]
    source, target = (scanner.scan(solids, pose, rng, step=0.6) for pose in poses)
    return source, target, np.linalg.solve(poses[1], poses[0])


def room(length, width):
    """Floor, ceiling and four walls."""
    size = np.array([length, width, 3.0])
    steps = [sign * axis * size for axis in np.eye(3) for sign in (-1, 1)]
    return [Box(tuple(step + np.array([0, 0, 1.5])), tuple(size)) for step in steps]


@pytest.fixture(scope="module")
def yard():
    return two_scans(site.yard(np.random.default_rng(1)))


def test_a_simulated_pair_is_placed_to_a_millimetre_and_always_the_same(yard):
    source, target, truth = yard
    pair = cloudreg.register_pair(source, target)
    degrees, shift = pose_error(pair.transform.matrix, truth, source)
    assert pair.accepted and degrees < 0.005 and shift < 0.001
    assert 0.5 < pair.overlap < 1 and 0.0005 < pair.rmse < 0.003 and pair.iterations > 0
    assert abs(pair.transform.rotation @ pair.transform.rotation.T - np.eye(3)).max() < 1e-13

    holed = np.insert(source, np.arange(0, len(source), 20), np.nan, axis=0)
    again = cloudreg.register_pair(cloudreg.Cloud(holed), target)
    assert_array_equal(again.transform.matrix, pair.transform.matrix)


def test_tilt_unit_origin_and_density_do_not_matter(yard):
    source, target, truth = yard
    frames = [yaw_matrix(0, UTM), yaw_matrix(0.01, -UTM)]
    frames[0][:3, :3] = Rotation.from_euler("xy", [140, 50], degrees=True).as_matrix()
    far = moved(frames[0], source[::7]), moved(frames[1], target)
    pair = cloudreg.register_pair(far[0] * 1000, far[1] * 1000)
    right = moved(frames[1] @ truth, source[::7])
    assert pair.accepted and abs(pair.transform.apply(far[0] * 1000) / 1000 - right).max() < 0.01


def test_open3d_clouds_and_a_levelled_exact_copy(yard):
    open3d_or_skip()
    points, matrix = yard[0], yaw_matrix(130, (4, 5, 6))
    clouds = [cloudreg.Cloud(p).to_open3d() for p in (points, moved(matrix, points))]
    pair = cloudreg.register_pair(*clouds, model="levelled")
    assert pair.accepted and pose_error(pair.transform.matrix, matrix, points)[1] < 0.001
    assert_array_equal(pair.transform.rotation[2], [0, 0, 1])


def test_furniture_settles_a_symmetric_room():
    furniture = [Box((3, 2, 0.9), (2, 1, 1.8)), Box((-1, -2, 0.5), (1.5, 1, 1), 30)]
    source, target, truth = two_scans(room(10, 6) + furniture, apart=2)
    pair = cloudreg.register_pair(source, target)
    assert pair.accepted and pose_error(pair.transform.matrix, truth, source)[1] < 0.001


@pytest.mark.parametrize(
    ("solids", "reason"),
    [
        (room(10, 6), "another pose fits as well"),
        (room(400, 3), "leave a direction free"),
        ([Box((0, 0, -0.5), (200, 200, 1))], "leave a direction free"),
    ],
    ids=["bare room", "corridor", "bare ground"],
)
def test_a_site_that_cannot_fix_the_pose_is_refused(solids, reason):
    pair = cloudreg.register_pair(*two_scans(solids)[:2])
    assert not pair.accepted and reason in pair.reason


@pytest.mark.parametrize("kind", ["another yard", "enlarged", "mirrored", "noise", "line"])
def test_scans_that_do_not_match_are_refused(kind, yard, rng):
    other = {
        "another yard": lambda: two_scans(site.yard(rng))[0],
        "enlarged": lambda: yard[0] * 2,
        "mirrored": lambda: yard[0] * [1, -1, 1],
        "noise": lambda: rng.uniform(-20, 20, (20_000, 3)),
        "line": lambda: np.linspace(0, 20, 500)[:, None] * [1, 2, 3],
    }[kind]()
    assert not cloudreg.register_pair(other, yard[1]).accepted


def test_ground_and_a_corner_are_no_match_even_with_no_scanner_position_to_go_by():
    here, there = (two_scans(site.yard(np.random.default_rng(seed))) for seed in (4, 54))
    pair = cloudreg.register_pair(there[0] + UTM, here[1] + UTM)
    assert not pair.accepted and "a floor and two walls" in pair.reason


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((500, 2)), {}, r"source must have shape \(n, 3\)"),
        (np.ones((500, 3)), {}, "has 1 distinct valid points"),
        (np.zeros((0, 3)), {}, "has 0 distinct"),
        ("absent.laz", {}, "absent.laz: no such file"),
        (np.ones((500, 3)), {"model": "similarity"}, "rigid, levelled, translation"),
    ],
)
def test_bad_input_raises(source, options, message, yard):
    with pytest.raises(cloudreg.CloudregError, match=message):
        cloudreg.register_pair(source, yard[1], **options)


@pytest.mark.parametrize("name", ["office", "apartment", "room", "bunny"])
def test_a_real_pair_is_accepted_whole_and_refused_when_cut_apart(name):
    cases = pair_cases()
    scans = cases.load(reference(f"data/scans/{name}"), seed=7)
    for kind, expected in (("full", "right"), ("apart", "refused")):
        case = next(cases.pairs(scans, kind))
        pair = cloudreg.register_pair(case.source, case.target)
        assert cases.judge(case, pair.transform.matrix if pair.accepted else None) == expected
