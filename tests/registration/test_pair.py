"""`register_pair` on simulated sites, where the truth is known, and on real scans."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg.registration.station.reading.thinning import thin
from cloudreg.simulation.sites.demo import pose_error
from cloudreg.simulation.sites.site import Box
from tests.support import (
    UTM,
    moved,
    open3d_or_skip,
    room,
    scans_of,
    yard_scans,
    yaw_matrix,
)


def as_pair(clouds, poses):
    return clouds[1], clouds[0], np.linalg.solve(*poses)


def two_scans(solids, apart=3.0):
    return as_pair(*scans_of(solids, [(-apart, -0.4), (apart, 0.5)]))


@pytest.fixture(scope="module")
def yard():
    return as_pair(*yard_scans(1))


def test_a_simulated_pair_is_placed_to_a_millimetre_and_always_the_same(yard):
    source, target, truth = yard
    pair = cloudreg.register_pair(source, target)
    degrees, shift = pose_error(pair.transform.matrix, truth, source)
    assert pair.accepted and degrees < 0.005 and shift < 0.001
    assert 0.5 < pair.overlap < 1 and 0.0005 < pair.rmse < 0.003 and pair.iterations > 0
    assert abs(pair.transform.rotation @ pair.transform.rotation.T - np.eye(3)).max() < 1e-13

    assert 1e-5 < np.sqrt(np.trace(pair.covariance[:3, :3])) < 1e-3
    assert not pair.covariance[6].any()

    holed = np.insert(source, np.arange(0, len(source), 20), np.nan, axis=0)
    again = cloudreg.register_pair(cloudreg.Cloud(holed), target)
    assert_array_equal(again.transform.matrix, pair.transform.matrix)


def test_tilt_unit_origin_and_density_do_not_matter(yard):
    source, target, truth = yard
    frames = [yaw_matrix(0, UTM), yaw_matrix(0.01, -UTM)]
    frames[0][:3, :3] = Rotation.from_euler("xy", [140, 50], degrees=True).as_matrix()
    far = moved(frames[0], source[::3]), moved(frames[1], target)
    pair = cloudreg.register_pair(far[0] * 1000, far[1] * 1000)
    right = moved(frames[1] @ truth, source[::3])
    assert pair.accepted and abs(pair.transform.apply(far[0] * 1000) / 1000 - right).max() < 0.01


def test_open3d_clouds_and_a_levelled_exact_copy(yard):
    open3d_or_skip()
    points, matrix = yard[0], yaw_matrix(130, (4, 5, 6))
    clouds = [cloudreg.Cloud(p).to_open3d() for p in (points, moved(matrix, points))]
    pair = cloudreg.register_pair(*clouds, levelled=True)
    assert pair.accepted and pose_error(pair.transform.matrix, matrix, points)[1] < 0.001
    assert_array_equal(pair.transform.rotation[2], [0, 0, 1])


def test_furniture_settles_a_symmetric_room():
    furniture = [Box((3, 2, 0.9), (2, 1, 1.8)), Box((-1, -2, 0.5), (1.5, 1, 1), 30)]
    source, target, truth = two_scans(room(10, 6) + furniture, apart=2)
    pair = cloudreg.register_pair(source, target)
    assert pair.accepted and pose_error(pair.transform.matrix, truth, source)[1] < 0.001


def test_a_bare_room_is_ambiguous_until_an_initial_pose_settles_it():
    source, target, truth = two_scans(room(10, 6))
    pair = cloudreg.register_pair(source, target)
    assert not pair.accepted and "another pose fits as well" in pair.reason

    rough = np.round(truth @ yaw_matrix(2, (0.2, -0.1, 0.1)), 3)
    for clouds, initial in (((source, target), rough), ((moved(truth, source), target), None)):
        pair = cloudreg.register_pair(*clouds, initial=initial)
        placed = pair.transform.apply(clouds[0])
        assert pair.accepted and abs(placed - moved(truth, source)).max() < 0.002


def test_an_initial_pose_that_slides_far_must_face_its_rivals():
    source, target, truth = two_scans(room(10, 6))
    pair = cloudreg.register_pair(source, target, initial=yaw_matrix(0, (0.7, 0, 0)) @ truth)
    assert not pair.accepted and "another pose fits as well" in pair.reason


def test_noisy_scans_saved_to_the_centimetre_are_placed(rng):
    furniture = [Box((3, 2, 0.9), (2, 1, 1.8)), Box((-1, -2, 0.5), (1.5, 1, 1), 30)]
    *clouds, truth = two_scans(room(10, 6) + furniture, apart=2)
    source, target = (np.round(x + rng.normal(0, 0.012, x.shape), 2) for x in clouds)
    pair = cloudreg.register_pair(source, target)
    assert pair.accepted and pose_error(pair.transform.matrix, truth, source)[1] < 0.005


def test_clouds_with_no_viewpoint_are_placed_with_a_word_on_empty_space(yard):
    source, target = (thin(points, 0.15) + UTM for points in yard[:2])
    pair = cloudreg.register_pair(source, target)
    assert pair.accepted and "empty space was not checked" in pair.reason
    assert abs(pair.transform.apply(source) - UTM - moved(yard[2], source - UTM)).max() < 0.02


def test_a_bare_corner_is_no_match():
    corner = [
        Box((0, 0, -0.5), (12, 12, 1)),
        Box((4, 0, 2), (1, 12, 4)),
        Box((0, 3, 2), (12, 1, 4)),
    ]
    source, target, _ = two_scans(corner, apart=1)
    pair = cloudreg.register_pair(source, target)
    assert not pair.accepted and "little agrees but a floor and two walls" in pair.reason


def test_a_scan_that_is_a_little_too_large_does_not_match(yard):
    source, target, truth = yard
    pair = cloudreg.register_pair(source * 1.005, target, initial=truth)
    assert not pair.accepted and "farther apart than the noise explains" in pair.reason


def test_scans_that_share_a_sliver_have_too_little_overlap(yard):
    source, target, truth = yard
    source, target = source[moved(truth, source)[:, 0] > 11], target[target[:, 0] < 11.3]
    pair = cloudreg.register_pair(source, target, initial=truth)
    assert not pair.accepted and "scan another station between the two" in pair.reason


def test_a_corridor_is_flagged_along_its_axis():
    clouds, poses = scans_of(room(400, 3), [(-3, -0.4), (3, 0.5)])
    pair = cloudreg.register_pair(clouds[1], clouds[0])
    assert not pair.accepted and "leave a direction free, a shift along" in pair.reason
    named = np.array(re.search(r"\((.*)\)", pair.reason)[1].split(","), float)
    variances, axes = np.linalg.eigh(pair.covariance[:3, :3])
    assert min(abs(poses[0][0, :3] @ axis) for axis in (named, axes[:, 2])) > 0.99
    assert variances[2] > 1 > 0.01 > variances[1]


def test_the_two_faces_of_a_thin_wall_are_not_pulled_together():
    """Two rooms share only what shows through a doorway, and the wall itself from either side."""
    wall = [Box((0, y, 1.5), (0.08, 2.2, 3)) for y in (-1.9, 1.9)]
    crates = [Box((x, y, 0.6), (1, 0.8, 1.2), 20 * x) for x, y in ((-4, 0.3), (3.5, -0.5))]
    source, target, truth = two_scans(room(10, 6) + wall + crates, apart=1.2)
    pair = cloudreg.register_pair(source, target, initial=truth)
    assert pair.accepted and pose_error(pair.transform.matrix, truth, source)[1] < 0.002


def test_a_scan_in_another_unit_or_with_no_surface_is_refused(yard):
    assert not cloudreg.register_pair(yard[0] * 2, yard[1]).accepted
    pair = cloudreg.register_pair(np.linspace(0, 20, 500)[:, None] * [1, 2, 3], yard[1])
    assert not pair.accepted and pair.reason == "the scans have no shapes in common"


def test_a_mirror_image_is_named_though_a_whole_building_fits():
    target, source = yard_scans(21, step=0.6)[0]
    pair = cloudreg.register_pair(source * [1, -1, 1] + UTM, target + UTM)
    assert not pair.accepted and "mirror image" in pair.reason


def test_ground_and_a_corner_are_no_match_even_with_no_scanner_position_to_go_by():
    here, there = (yard_scans(seed, 1)[0][0] + UTM for seed in (4, 54))
    assert not cloudreg.register_pair(there, here).accepted


def test_an_unknown_scale_is_found(yard):
    source, target, truth = yard
    tilt = Rotation.from_euler("x", 70, degrees=True).as_matrix()
    model = 2 * source @ tilt + 40
    pair = cloudreg.register_pair(model, target, model="similarity")
    assert pair.accepted and abs(2 * pair.transform.scale - 1) < 1e-4
    assert abs(pair.transform.apply(model) - moved(truth, source)).max() < 0.005
    assert 0 < pair.covariance[6, 6] < 1e-4**2


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((500, 2)), {}, r"source must have shape \(n, 3\)"),
        (np.ones((500, 3)), {}, "has 1 distinct valid points"),
        (np.zeros((0, 3)), {}, "has 0 distinct"),
        ("absent.laz", {}, "absent.laz: no such file"),
        (None, {"model": "affine"}, "model must be one of"),
        (None, {"voxel": -1}, "voxel must be a positive length"),
        (None, {"voxel": 1e-4}, "a voxel of 0.0001 does not suit it; choose one from"),
        (None, {"levelled": "no"}, "True or False"),
        (None, {"initial": np.eye(3)}, "must be a 4x4 matrix"),
        (None, {"initial": yaw_matrix(30, (1, 2, 3)).T}, "is transposed"),
        (None, {"initial": np.diag([1, -1, 1, 1])}, "mirrors"),
        (None, {"initial": np.diag([2, 2, 2, 1])}, "differ in scale"),
    ],
)
def test_bad_input_raises(source, options, message, yard):
    with pytest.raises(cloudreg.CloudregError, match=message):
        cloudreg.register_pair(yard[0] if source is None else source, yard[1], **options)
