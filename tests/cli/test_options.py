"""Options of the commands, each against a planted answer or a law."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg.simulation.sites.demo import pose_error
from tests.support import UTM, moved, write_list, yard_scans, yaw_matrix

POINTS = np.random.default_rng(0).uniform(-20, 20, (8, 3))


def result(run, status=0):
    assert run.status == status, run.err
    return json.loads(run.out)


def fit(cli, target, *options, source=POINTS, status=0):
    lists = write_list("a.csv", source), write_list("b.csv", target)
    return result(cli("fit", *lists, "--json", *options), status)


def by_proj(text, points):
    return np.transpose(pyproj.Transformer.from_pipeline(text).transform(*points.T))


def test_version(cli):
    assert cli("--version").out == f"cloudreg {version('cloudreg-jax')}\n"
    assert cloudreg.__version__ == version("cloudreg-jax")


def test_fit_reject_removes_the_blunder_that_is_otherwise_kept(cli, rng):
    target = rng.normal(POINTS, 0.001)
    target[2, 1] += 0.05
    kept = fit(cli, target, "--sigma", "0.001", status=3)
    assert kept["suspects"][0] == "T2" and not kept["rejected"]
    cleaned = fit(cli, target, "--sigma", "0.001", "--reject")
    assert list(cleaned["rejected"]) == ["T2"]
    assert_allclose(cleaned["rejected"]["T2"], [0, 0.05, 0], rtol=0, atol=0.005)


def test_fit_check_points_are_reported_and_not_used(cli):
    target = POINTS + (np.arange(8) < 3)[:, None] * [0, 0, 0.5]
    found = fit(cli, target, "--sigma", "0.001", "--check", "T0,T1", "--check", "T2", status=3)
    assert "the check point T0 misses by 0.50" in found["doubts"][0]
    assert_allclose(found["matrix"], np.eye(4), rtol=0, atol=1e-9)
    assert_allclose(list(found["checks"].values()), [[0, 0, 0.5]] * 3, rtol=0, atol=1e-9)


def test_fit_source_sigma_adds_to_the_variance(cli):
    found = fit(cli, POINTS + 5, "--sigma", "0.004", "--source-sigma", "0.003")
    assert_allclose(np.diag(found["covariance"])[:3], 0.005**2 / 8, rtol=1e-6)


def test_fit_small_angle_is_that_form_and_is_doubted_for_a_large_turn(cli):
    target = moved(yaw_matrix(2 / 3600, (1, 2, 3)), POINTS)
    helmert = fit(cli, target, "--sigma", "0.001", "--small-angle")["helmert"]["position_vector"]
    assert not helmert["exact"] and "+exact" not in helmert["proj"]
    assert_allclose(helmert["rotation"], [0, 0, 2], rtol=0, atol=1e-6)
    assert_allclose(by_proj(helmert["proj"], POINTS), target, rtol=0, atol=1e-6)

    turned = fit(cli, moved(yaw_matrix(5), POINTS), "--sigma", "0.001", "--small-angle", status=3)
    assert "too large for the small-angle form" in turned["doubts"][0]


def test_fit_pivot_turns_about_the_centroid(cli):
    source = POINTS + UTM
    centroid = source.mean(0)
    target = moved(yaw_matrix(1, centroid + np.array([1, 2, 3])), source - centroid)
    found = fit(cli, target, "--sigma", "0.001", "--pivot", source=source)
    for helmert in found["helmert"].values():
        assert_allclose(helmert["pivot"], centroid, rtol=0, atol=1e-8)
        assert_allclose(helmert["translation"], [1, 2, 3], rtol=0, atol=1e-7)
        assert_allclose(by_proj(helmert["proj"], source), target, rtol=0, atol=1e-6)


def test_columns_say_which_is_north(cli):
    Path("north.txt").write_text(
        "".join(f"T{k} {y} {x} {z}\n" for k, (x, y, z) in enumerate(POINTS))
    )
    write_list("east.csv", POINTS)
    Path("identity.txt").write_text("1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1")
    swapped = "--columns", "id,y,x,z"

    both = *swapped, "--columns", "id,x,y,z", "--sigma", "0.001", "--output", "t.json"
    assert cli("fit", "north.txt", "east.csv", *both).status == 0
    assert_allclose(cloudreg.read_transform("t.json").matrix, np.eye(4), rtol=0, atol=1e-9)
    assert cli("apply", "identity.txt", "north.txt", "out.ply", *swapped).status == 0
    assert_allclose(cloudreg.read("out.ply").points, POINTS, rtol=0, atol=1e-5)
    assert " ".join(f"{x:.12g}" for x in POINTS.max(0)) in cli("info", "north.txt", *swapped).out
    control = "--control", "east.csv", "--sigma", "0.001", "--output", "net"
    assert cli("adjust", "north.txt", *swapped, *control).status == 0
    [station] = json.loads(Path("net/poses.json").read_text())["stations"]
    assert_allclose(station["matrix"], np.eye(4), rtol=0, atol=1e-9)


def adjusted(cli, *options):
    assert cli("adjust", "a.csv", "b.csv", "--sigma", "0.001", "-o", "out", *options).status == 0
    return json.loads(Path("out/poses.json").read_text())


def test_adjust_model_and_reference(cli):
    write_list("a.csv", POINTS), write_list("b.csv", 2 * POINTS)
    saved = adjusted(cli, "--model", "similarity", "--reference", "b")
    assert saved["reference"] == "b"
    assert_allclose(saved["stations"][0]["matrix"], np.diag([2, 2, 2, 1]), rtol=0, atol=1e-9)


def test_adjust_control_sigma_lets_the_control_move(cli):
    write_list("a.csv", POINTS), write_list("b.csv", POINTS + 1), write_list("c.csv", POINTS + 9)
    for options, variance in (([], 1e-6 / 8), (["--control-sigma", "0.002"], 5e-6 / 8)):
        saved = adjusted(cli, "--control", "c.csv", *options)
        assert_allclose(np.diag(saved["stations"][0]["covariance"])[:3], variance, rtol=1e-6)


@pytest.fixture(scope="module")
def level_scans():
    """Two stations that differ by a turn about z, and that transform."""
    clouds, poses = yard_scans(2)
    first, second = (moved(pose, points) - pose[:3, 3] for pose, points in zip(poses, clouds))
    truth = yaw_matrix(0, poses[1][:3, 3] - poses[0][:3, 3]) @ yaw_matrix(50)
    return first, moved(yaw_matrix(-50), second), truth


def registered(cli, first, second, *options):
    (
        np.savetxt("a.txt", first[:, [1, 0, 2]], "%.5f"),
        np.savetxt("b.txt", second[:, [1, 0, 2]], "%.5f"),
    )
    common = "--columns", "y,x,z", "--poses-only", "--output", "out"
    run = cli("register", "a.txt", "b.txt", *common, *options)
    assert run.status == 0, run.out
    return np.array(json.loads(Path("out/poses.json").read_text())["stations"][1]["matrix"])


def test_register_levelled_keeps_z_exactly(cli, level_scans):
    first, second, truth = level_scans
    lean = Rotation.from_euler("x", 0.003, degrees=True)
    matrix = registered(cli, first, lean.apply(second), "--levelled", "--device", "cpu")
    assert matrix[2, :3].tolist() == [0, 0, 1] and pose_error(matrix, truth, second)[1] < 0.002
    assert cli("register", "a.txt", "b.txt", "-o", "out", "--device", "gpu:99").status == 2


def test_register_model_similarity_finds_the_scale(cli, level_scans):
    first, second, truth = level_scans
    matrix = registered(cli, first, 3 * second, "--model", "similarity")
    assert_allclose(np.cbrt(np.linalg.det(matrix)), 1 / 3, rtol=1e-4)
    assert_allclose(matrix[:3, 3], truth[:3, 3], rtol=0, atol=0.002)


def simulated(cli, *options, status=0):
    write_list("a.csv", POINTS)
    return result(cli("simulate", "a.csv", "--trials", "20000", "--json", *options), status)


def shift_variances(study, key="covariance"):
    return np.diag(study[key][0])[:3]


def test_simulate_noise_options_add_up(cli):
    study = simulated(cli, "--sigma", "0.004", "--source-sigma", "0.003", "--model", "rigid")
    assert_allclose(shift_variances(study), 0.005**2 / 8, rtol=0.05)
    assert study["covariance"][0][6][6] == 0

    far = "--scanner", "10000", "0", "0", "--range-sigma", "0.002", "--angle-sigma", "0.1"
    across = 10_000 * np.radians(0.1 / 3600)
    expected = np.array([0.002, across, across]) ** 2 / 8
    assert_allclose(shift_variances(simulated(cli, *far, "--model", "rigid")), expected, rtol=0.05)


def test_simulate_blunders_spoil_least_squares(cli):
    blunders = "--sigma", "0.001", "--blunders", "0.1", "--blunder-size", "0.05"
    study = simulated(cli, *blunders)
    assert_allclose(shift_variances(study), (0.001**2 + 0.1 * 0.05**2) / 8, rtol=0.1)


@pytest.mark.parametrize(
    "options",
    ["--estimator ransac --threshold 0.01", "--estimator refine --loss tukey"],
    ids=["ransac", "refine"],
)
def test_simulate_robust_estimators_resist_blunders(options, cli):
    blunders = "--sigma", "0.001", "--blunders", "0.01", "--blunder-size", "1"
    study = simulated(cli, *blunders, *options.split(), "--trials", "2000")
    assert_allclose(shift_variances(study), 0.001**2 / 8, rtol=0.25)


def test_simulate_records_its_method_seed_and_dtype_and_goes_on_from_a_checkpoint(cli):
    options = [
        "--sigma",
        "0.001",
        "--method",
        "umeyama",
        "--seed",
        "7",
        "--dtype",
        "float32",
        "--device",
        "cpu",
    ]
    study = simulated(cli, *options, "--columns", "id,x,y,z", "--output", "out")
    assert (study["estimator"]["method"], study["seed"], study["dtype"]) == (
        "umeyama",
        7,
        "float32",
    )
    simulated(cli, *options, "--checkpoint", "kept.json", "--trials", "5000")
    assert cloudreg.read_study("kept.json").trials == 5000
    resumed = simulated(cli, *options, "--checkpoint", "kept.json")
    assert_allclose(shift_variances(resumed), shift_variances(study), rtol=1e-4)
    assert simulated(cli, *options, "--seed", "8")["bias"] != study["bias"]
