"""`cloudreg targets`, and `register` on targets and control, in a bare corridor."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.saved.edits import read_edits
from cloudreg.io.text.point_list import read_point_list
from cloudreg.simulation.sites.demo import pose_error
from tests.support import CORRIDOR_SPHERES, UTM, corridor_scans, moved, write_list, yaw_matrix

FRAME = yaw_matrix(40, UTM)
ON_GRID = moved(FRAME, CORRIDOR_SPHERES)
STATIONS = ["s0.ply", "s1.ply", "s2.ply"]


def write_scans(**options):
    clouds, poses = corridor_scans(**options)
    for name, cloud in zip(STATIONS, clouds):
        ply.write_points(Path(name), cloud)
    return clouds, poses


def write_control(points, sigmas=(), header="id,x,y,z"):
    rows = np.c_[points, np.transpose([sigmas])] if len(sigmas) else points
    lines = [",".join([f"P{k}", *map(repr, row)]) for k, row in enumerate(rows.tolist())]
    Path("control.csv").write_text("\n".join([header + ",sigma" * bool(len(sigmas)), *lines]))


def register(cli, *options, status=0):
    run = cli("register", *STATIONS, "-o", "out", "--poses-only", *options)
    assert run.status == status, run.err
    return run, json.loads(Path("out/poses.json").read_text())


def largest_error(saved, frame, clouds, poses):
    return max(
        pose_error(np.array(station["matrix"]), frame @ pose, cloud)[1]
        for station, cloud, pose in zip(saved["stations"], clouds, poses)
    )


def test_the_list_has_one_id_for_each_target_and_feeds_adjust_and_register(cli):
    clouds, poses = write_scans()
    run = cli("targets", *STATIONS, "-o", "list.csv", "--diameter", "200mm", "--device", "cpu")
    assert run.status == 0 and "s0, s1, s2: no intensity, so searched for spheres alone" in run.err
    rows = list(csv.DictReader(Path("list.csv").read_text().splitlines()))
    assert list(rows[0]) == ["station", "id", "x", "y", "z", "sx", "sy", "sz", "kind"]
    planted = {}
    for row in rows:
        place = moved(poses[int(row["station"][1])], np.array([[float(row[a]) for a in "xyz"]]))
        misses = np.linalg.norm(CORRIDOR_SPHERES - place, axis=1)
        assert misses.min() < 0.002 and row["kind"] == "sphere"
        assert planted.setdefault(row["id"], misses.argmin()) == misses.argmin()
    assert sorted(planted.values()) == list(range(8))

    assert cli("adjust", "list.csv", "-o", "net").status == 0
    write_control(ON_GRID[[6, 1, 4, 7]])
    run, saved = register(cli, "--targets", "list.csv", "--control", "control.csv")
    assert "matched by its geometry" in run.err
    assert largest_error(saved, FRAME, clouds, poses) < 0.002


def test_one_station_is_searched_alone_and_a_wrong_diameter_is_refused(cli):
    write_scans()
    assert cli("targets", "s0.ply", "-o", "list.csv").status == 0
    assert read_point_list(Path("list.csv")).ids == ["T1", "T2", "T3", "T4"]
    run = cli("targets", "s0.ply", "-o", "none.csv", "--diameter", "0.3")
    assert run.status == 0 and "no target was found" in run.err
    run = cli("targets", "s0.ply", "-o", "other.csv", "--diameter", "0,2")
    assert run.status == 2 and "positive length" in run.err and not Path("other.csv").exists()
    assert cli("targets", "s0.ply", "-o", "s0.ply").status == 2


def test_unnamed_control_puts_the_survey_on_the_grid_and_a_wrong_point_is_named(cli, rng):
    clouds, poses = write_scans()
    control = rng.normal(ON_GRID[[7, 0, 2, 4, 5, 6, 1]], 0.0003)
    control[3, 1] += 0.03
    control[6, 2] += 0.01
    write_control(control[:, [1, 0, 2]], header="a,b,c,d")
    run, saved = register(
        cli, "--control", "control.csv", "--control-columns", "id,y,x,z", "--check", "P6", status=3
    )
    assert "the check point P6 misses by 10 mm" in run.err
    assert "the control point P3 is 30 mm off" in run.err and "REJECTED" in run.out
    assert (saved["frame"], saved["reference"]) == ("control", "control")
    assert saved["rejected"] == [{"station": "control", "id": "P3"}]
    assert_allclose(saved["control"]["checks"]["P6"], [0, 0, 0.01], rtol=0, atol=0.002)
    assert largest_error(saved, FRAME, clouds, poses) < 0.002
    points = read_point_list(Path("out/points.csv"))
    assert_allclose(points.points[points.ids.index("P3")], ON_GRID[4], rtol=0, atol=0.002)
    assert len(points.ids) == 8 and "P3" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_sphere_that_was_knocked_is_named_and_moves_no_station(cli):
    clouds, poses = write_scans(knocked=4)
    run, saved = register(cli)
    assert re.search(r"the sphere at .* moved by (19|20|21) mm between s[12] and s[12]", run.err)
    points = read_point_list(Path("out/points.csv"))
    [rejected] = saved["rejected"]
    place = moved(poses[0], points.points[[points.ids.index(rejected["id"])]])
    assert abs(place - CORRIDOR_SPHERES[4]).max() < 0.025 and saved["frame"] == "station"
    assert largest_error(saved, np.linalg.inv(poses[0]), clouds, poses) < 0.0015


def test_control_that_matches_nothing_leaves_the_free_survey(cli, rng):
    clouds, poses = write_scans()
    write_control(rng.normal(ON_GRID, 1))
    run, saved = register(cli, "--control", "control.csv", "--crs", "EPSG:25832", status=3)
    assert "NOT tied to the control in control.csv: no three of its points match" in run.err
    assert (saved["frame"], saved["reference"], saved["crs"]) == ("station", "s0", None)
    assert largest_error(saved, np.linalg.inv(poses[0]), clouds, poses) < 0.0015


def test_the_controls_deviations_count_though_the_targets_state_none(cli):
    clouds, poses = write_scans()
    rows = [6, 2, 3, 7]
    seen = [moved(np.linalg.inv(pose), CORRIDOR_SPHERES[rows]) for pose in poses]
    write_list("list.csv", np.array(seen), ["s0", "s1", "s2"])
    control = ON_GRID[rows] + np.outer([0, 0, 0, 1], [0.04, 0.03, 0])
    write_control(control, [0.001, 0.001, 0.001, 0.05])
    Path("control.csv").write_text(Path("control.csv").read_text().replace("P", "T"))
    _, saved = register(cli, "--targets", "list.csv", "--control", "control.csv")
    assert not saved["rejected"] and largest_error(saved, FRAME, clouds, poses) < 0.001


def test_geographic_control_and_the_grids_scale(cli):
    clouds, poses = write_scans()
    factor = 0.9996 * 6371 / 6371.3013
    middle = ON_GRID.mean(0)
    on_grid = middle + (ON_GRID - middle) * [factor, factor, 1]
    degrees = pyproj.Transformer.from_crs(25832, 4258).transform(*on_grid.T)
    write_control(np.transpose(degrees), header="id,lat,lon,h")
    options = "--control", "control.csv", "--control-crs", "EPSG:4258", "--crs", "EPSG:25832"
    run, _ = register(cli, *options)
    ppm = re.search(r"(\d+) ppm smaller than the survey.*--grid-scale", run.err)[1]
    assert float(ppm) == pytest.approx(1e6 * (1 - factor), abs=100)  # 1.8 mm in 18 m
    run, saved = register(cli, *options, "--grid-scale", "auto")
    assert "ppm" not in run.err and largest_error(saved, FRAME, clouds, poses) < 0.0015
    assert saved["grid_scale"]["factor"] == pytest.approx(factor, abs=1e-7)
    assert_allclose(saved["grid_scale"]["centre"], middle[:2], rtol=0, atol=1e-5)
    assert pyproj.CRS(saved["crs"]).to_epsg() == 25832


def test_adjust_and_fit_take_the_grids_scale_out(cli, rng):
    local = rng.uniform(-200, 200, (8, 3)) * [1, 1, 0.01]
    ground = moved(FRAME, local)
    middle = ground.mean(0)
    on_grid = middle + (ground - middle) * [0.9996, 0.9996, 1]
    write_list("local.csv", local)
    write_list("grid.csv", on_grid)
    options = "--model", "rigid", "--sigma", "0.001", "--json"
    assert cli("fit", "local.csv", "grid.csv", *options).status == 3
    run = cli("fit", "local.csv", "grid.csv", *options, "--grid-scale", "0.9996")
    assert_allclose(json.loads(run.out)["matrix"], FRAME, rtol=0, atol=1e-6)
    run = cli(
        "fit", "local.csv", "grid.csv", *options, "--grid-scale", "auto", "--crs", "EPSG:25832"
    )
    assert json.loads(run.out)["grid_scale"]["projection"] == pytest.approx(0.9996, abs=1e-8)

    degrees = np.transpose(pyproj.Transformer.from_crs(25832, 4258).transform(*on_grid.T))
    write_list("degrees.csv", degrees)
    options = "--control-crs", "EPSG:4258", "--crs", "EPSG:25832", "--grid-scale", "0.9996"
    given = "--control", "degrees.csv", "--control-columns", "id,lat,lon,z", "--sigma", "0.001"
    run = cli("adjust", "local.csv", "-o", "net", *given, *options)
    saved = json.loads(Path("net/poses.json").read_text())
    assert (
        run.status == 0 and saved["frame"] == "control" and saved["grid_scale"]["factor"] == 0.9996
    )
    assert_allclose(saved["stations"][0]["matrix"], FRAME, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--check P1", "--check needs --control"),
        ("--grid-scale 0.9996", "--grid-scale needs --control"),
        ("--control control.csv --no-targets", "--control needs targets"),
        ("--control control.csv --check P9", "control.csv: has no check point P9"),
        ("--control control.csv --check P0,P1", "too few points besides the check points"),
    ],
)
def test_options_that_cannot_work_are_refused_before_any_scan_is_read(options, message, cli):
    write_control(ON_GRID[:4])
    run = cli("register", "missing.laz", "absent.laz", "-o", "out", *options.split())
    assert run.status == 2 and message in run.err and not Path("out").exists()


def test_control_in_the_output_folder_is_not_overwritten(cli):
    write_scans()
    write_control(ON_GRID[:6])
    Path("out").mkdir()
    text = Path("control.csv").rename("out/points.csv").read_text()
    survey = cloudreg.workflows.register(
        STATIONS, output="out", control="out/points.csv", poses_only=True
    )
    assert survey.trusted and Path("out/points.csv").read_text() == text
    assert any("points.csv: is in use" in note for note in survey.notes)


def test_edits_name_the_targets_of_control_that_geometry_cannot_match(cli, rng):
    clouds, poses = write_scans()
    listed = register(cli)[1]["targets"]
    places = moved(poses[0], np.array([own["point"] for own in listed]))
    ids = [listed[np.linalg.norm(places - x, axis=1).argmin()]["id"] for x in CORRIDOR_SPHERES]
    rows = [6, 5, 3, 1]
    write_control(rng.normal(ON_GRID[rows], 0.0005))

    def named(*targets):
        edits = (f'[[name]]\ntarget = "{x}"\nid = "P{k}"\n' for k, x in enumerate(targets))
        Path("edits.toml").write_text("".join(edits))
        return "--control", "control.csv", "--edits", "edits.toml"

    saved = register(cli, *named(*(ids[row] for row in rows[:3])))[1]
    assert list(saved["control"]["residuals"]) == ["P0", "P1", "P2", "P3"]
    assert largest_error(saved, FRAME, clouds, poses) < 0.004
    assert "NOT tied" in register(cli, *named(ids[0]), status=3)[0].err
    assert "the edits name T99" in register(cli, *named("T99"), status=3)[0].err
    register(cli, *named(ids[6], ids[3], ids[5]), status=3)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ('[[name]]\ntarget = "T1"\nid = "CP9"', "names CP9, and control.csv has no such point"),
        ('[[name]]\ntarget = "T1"\nid = "P1"\n' * 2, "name 2 names P1 a second time"),
        ('[[setup]]\nstation = "s1"\nover = "P1"', "setup 1 needs station, over and height"),
        ('[[setup]]\nstation = "s1"\nover = "P1"\nheight = -1', "must be a positive length"),
    ],
)
def test_wrong_edits_of_the_control_are_refused_before_any_work(edits, words, cli):
    for name in STATIONS:
        ply.write_points(Path(name), np.eye(3))
    write_control(ON_GRID)
    Path("edits.toml").write_text(edits)
    run = cli(
        "register", *STATIONS, "-o", "out", "--control", "control.csv", "--edits", "edits.toml"
    )
    assert run.status == 2 and run.err.count("edits.toml") == 1 and words in run.err


def test_an_edit_finds_a_station_however_its_umlaut_is_stored(tmp_path):
    path = tmp_path / "edits.toml"
    path.write_text('[[setup]]\nstation = "S\u00fcd"\nover = 7\nheight = "1562mm"', "utf-8")
    assert read_edits(path, ["Nord", "Su\u0308d"], []).setups == [(1, "7", "1562mm")]
