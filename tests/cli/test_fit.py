"""`cloudreg fit`, on planted answers and on published control points."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from tests.support import CUBE, UTM, moved, reference, yaw_matrix


def write(name, points, ids=None):
    rows = [",".join(map(repr, point)) for point in np.asarray(points).tolist()]
    lines = rows if ids is None else ["id,x,y,z", *(f"{i},{row}" for i, row in zip(ids, rows))]
    Path(name).write_text("\n".join(lines), encoding="utf-8")
    return name


def published(cli, name, *options, status=0):
    folder = reference(f"data/control/{name}")
    run = cli("fit", folder / "source.csv", folder / "target.csv", "--json", *options)
    assert run.status == status, run.err
    return json.loads(run.out), json.loads((folder / "expected.json").read_text())


def test_wang_lidar18(cli):
    found, expected = published(cli, "wang_lidar18")
    assert_allclose(found["rotation"], expected["R"], atol=1e-10, rtol=0)
    assert_allclose(found["translation"], expected["t"], atol=5e-5, rtol=0)
    assert_allclose(found["scale"], expected["scale"], atol=5e-10, rtol=0)
    assert_allclose(found["sigma0"], expected["sigma0"], atol=5e-5, rtol=0)


def test_stuttgart7(cli):
    found, expected = published(cli, "stuttgart7")
    assert_allclose(found["translation"], expected["t"], atol=5e-5, rtol=0)
    assert_allclose(found["scale"], expected["scale"], atol=5e-11, rtol=0)


def test_ghilani_3dconformal(cli):
    found, expected = published(cli, "ghilani_3dconformal")
    assert_allclose(found["scale"], expected["scale_third_party"], atol=2e-10, rtol=0)


def test_comp3d_rigid136(cli):
    found, expected = published(cli, "comp3d_rigid136", "--model", "rigid", status=3)
    assert found["global_test"]["failed"] and found["global_test"]["redundancy"] == expected["dof"]
    assert_allclose(np.transpose(found["rotation"]), expected["R_global2local"], atol=1e-6, rtol=0)
    assert_allclose(found["sigma0"], expected["sigma0"], atol=5e-4, rtol=0)


def test_points_are_matched_by_id_and_the_saved_matrix_lands_on_the_control(cli):
    matrix, ids = yaw_matrix(30, UTM), ["007", "7", "[red]", "d\x1b[2J", *"efgh"]
    write("local.csv", CUBE, ids)
    write("control.csv", moved(matrix, CUBE)[:0:-1], ids[:0:-1])
    run = cli("fit", "local.csv", "control.csv", "-o", "new/transform.json")
    assert run.status == 0 and "left out (not in the other list): 007" in run.err
    assert "[red]" in run.out and "\x1b" not in run.out
    saved = json.loads(Path("new/transform.json").read_text())
    assert (saved["format"], saved["version"], saved["model"]) == (
        "cloudreg-transform",
        1,
        "similarity",
    )
    assert_allclose(moved(saved["matrix"], CUBE), moved(matrix, CUBE), atol=1e-8, rtol=0)
    assert all(repr(entry) in run.out for row in saved["matrix"] for entry in row)


def test_a_tiny_turn_far_from_the_origin_is_a_long_translation_and_no_movement(cli):
    source, target = 10 * CUBE + UTM, moved(yaw_matrix(0.001, UTM), 10 * CUBE)
    run = cli("fit", write("a.txt", source), write("b.txt", target), "--json")
    found = json.loads(run.out)
    assert "matched by row" in run.err and "no header" in run.err
    assert np.linalg.norm(found["translation"]) == pytest.approx(94.65, abs=0.01)
    assert_allclose(found["centroid_shift"], 0, rtol=0, atol=1e-8)
    assert_allclose(
        cloudreg.fit(source, target).transform.apply(source),
        moved(found["matrix"], source),
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("noise", "count", "message"),
    [(0, 8, "on one line"), (0.001, 8, "rotation is uncertain"), (0, 2, "needs 3 common points")],
)
def test_a_degenerate_fit_is_exit_3_and_saves_nothing(noise, count, message, cli, rng):
    a, b = rng.normal(np.arange(count)[:, None] * [1, 2, 3], noise, (2, count, 3))
    run = cli("fit", write("a.csv", a), write("b.csv", b), "-o", "t.json")
    assert (run.status, run.out) == (3, "") and message in run.err
    assert not Path("t.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: no such file"),
        (["twice.csv"], "twice.csv: the id 'a' is repeated, on lines 2, 3"),
        (["others.csv"], "no id in common"),
        (["short.csv"], "equally many"),
        (["a.csv", "-o", "a.csv"], "a.csv: is an input"),
        (["a.csv", "--model", "affine"], "model must be one of"),
    ],
)
def test_bad_input_is_exit_2_and_one_message(arguments, message, cli):
    for name, ids in (("a.csv", "abcdefgh"), ("twice.csv", "aacdefgh"), ("others.csv", "12345678")):
        write(name, CUBE, ids)
    write("short.csv", CUBE[:5])
    before = Path("a.csv").read_bytes()
    run = cli("fit", "a.csv", *arguments)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1) and message in run.err
    assert Path("a.csv").read_bytes() == before


def test_a_conformal_fit_is_tested_and_saved(cli, rng):
    source, noise = rng.uniform(-50, 50, (16, 3)), rng.normal(0, 0.002, (16, 3))
    truth = cloudreg.Conformal(np.zeros(3), np.array([1e-4, 0, 2e-4]), 1.0, np.eye(3), UTM)
    arguments = ["fit", write("a.csv", source), "b.csv", "--model", "conformal", "-o", "t.json"]
    write("b.csv", target := truth.apply(source) + noise)
    run = cli(*arguments)
    assert run.status == 0 and "the bend is real" in run.out and "not conformal" not in run.out
    residuals = list(json.loads(Path("t.json").read_text())["residuals"].values())
    assert (target - cloudreg.read_transform("t.json").apply(source) == residuals).all()
    assert np.abs(residuals).max() < 0.01
    write("b.csv", source + noise)
    assert "not significant" in cli(*arguments).out
    write("b.csv", source + noise + 0.003 * source[:, [1, 1, 1]])
    run = cli(*arguments)
    assert run.status == 3 and "not conformal" in run.out
