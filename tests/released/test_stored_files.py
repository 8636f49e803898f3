"""Files that a release wrote open whole in every later one. Add to them, and never remake them.

Those of 0.1.0 hold simulated data. Its stations and transforms are a turn of 40° about z and then
a shift of (100, 200, 10), seen with 1 mm of noise; the conformal map bends as well.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from tests.support import CUBE, RELEASED, moved, yaw_matrix

TRUTH, POINTS = yaw_matrix(40, (100, 200, 10)), 5 * CUBE


def saved(name):
    return json.loads((RELEASED / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "arguments",
    [["poses.json", "--station", "s1"], ["adjusted.json", "--station", "s1"], ["transform.json"]],
    ids=["register", "adjust", "fit"],
)
def test_a_stored_pose_moves_points_as_it_did(arguments, cli):
    np.savetxt("in.xyz", POINTS)
    assert cli("apply", RELEASED / arguments[0], "in.xyz", "out.xyz", *arguments[1:]).status == 0
    assert_allclose(cloudreg.read("out.xyz").points, moved(TRUTH, POINTS), 0, 0.003)


def test_a_similarity_keeps_every_digit():
    found = cloudreg.read_transform(RELEASED / "transform.json")
    assert_array_equal(found.matrix, saved("transform.json")["matrix"])


def test_a_conformal_map_still_follows_equation_41():
    parts = {key: np.array(value) for key, value in saved("conformal.json")["conformal"].items()}
    x, c = POINTS - parts["centre"], parts["c"]
    square = (x * x).sum(1, keepdims=True)
    bent = (x - square * c) / (1 - 2 * x @ c[:, None] + square * (c @ c))
    expected = parts["scale"] * bent @ parts["rotation"].T + parts["translation"]
    found = cloudreg.read_transform(RELEASED / "conformal.json").apply(POINTS)
    assert_allclose(found, expected, 0, 1e-12)
    assert abs(bent - x).max() > 0.01


def test_a_study_gives_the_figures_that_it_was_saved_with():
    study, plain = cloudreg.read_study(RELEASED / "study.json"), saved("study.json")
    assert study.trials == 10_000
    for name in ("bias", "covariance", "coverage", "predicted_covariance"):
        assert_allclose(getattr(study, name), plain[name], 1e-12)
        assert_allclose(getattr(study.at, name), plain["at"][name], 1e-12)
    assert_allclose(np.diag(study.covariance[0])[:3], 0.001**2 / 8, 0.05)


def test_the_files_of_the_last_release_open(cli):
    folder = RELEASED.with_name("0.1.0-4332062")
    assert cli("apply", folder / "out/poses.json", folder / "raw/s1.laz", "s1.laz").status == 0
    expected = cloudreg.read(folder / "out/s1.laz").points
    assert_allclose(cloudreg.read("s1.laz").points, expected, 0, 1e-9)
    arguments = folder / "net/poses.json", folder / "raw/s1.laz", "net.laz", "--station", "s1"
    assert cli("apply", *arguments).status == 0
    assert np.median(np.abs(cloudreg.read("net.laz").points - expected)) < 0.005
    stored = json.loads((folder / "transform.json").read_text())
    assert_array_equal(cloudreg.read_transform(folder / "transform.json").matrix, stored["matrix"])
    stored = json.loads((folder / "study/study.json").read_text())
    assert_allclose(cloudreg.read_study(folder / "study/study.json").bias, stored["bias"], 1e-12)
