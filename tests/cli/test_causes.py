"""Slips of a whole list or survey are named as the cause, and what was earned is kept."""

import json
import shutil
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io import formats
from cloudreg.io.formats.ply import new as ply
from cloudreg.simulation.sites.demo import pose_error
from tests.support import (
    CORRIDOR_SPHERES,
    UTM,
    corridor_scans,
    moved,
    write_las,
    write_list,
    yard_scans,
    yaw_matrix,
)

FRAME, US_FOOT = yaw_matrix(40, UTM), 1200 / 3937
SITE = np.array(
    [[0, 0, 3], [320, 24, 0], [304, 240, 3.6], [-16, 216, 1], [160, -64, 1], [144, 280, 0]]
)


def fit_or_adjust(cli, command, *options):
    lists = ["b.csv"] if command == "fit" else ["--control", "b.csv", "-o", "out"]
    return cli(command, "a.csv", *lists, "--model", "rigid", *options)


def saved():
    return json.loads(Path("out/poses.json").read_text())


def in_system(name, points, crs):
    las = laspy.read(write_las(name, points))
    las.header.add_crs(pyproj.CRS(crs))
    las.write(name)
    return name


@pytest.mark.parametrize("command", ["fit", "adjust"])
@pytest.mark.parametrize("slope", [0, 0.1, 0.6])
def test_three_points_with_north_first_are_upside_down(command, slope, cli):
    local = np.array([[0, 0, 0], [40, 3, 40 * slope], [38, 30, 30 * slope]])
    write_list("a.csv", local)
    write_list("b.csv", moved(FRAME, local)[:, [1, 0, 2]])
    run = fit_or_adjust(cli, command, "--sigma", "0.002")
    assert run.status == 3 and "upside down" in run.err and "east and north may be" in run.err
    assert fit_or_adjust(cli, command, "--sigma", "0.002", "--upside-down").status == 0
    for sound in (moved(FRAME, local), local[:, [1, 0, 2]]):  # the second is on no map
        write_list("b.csv", sound)
        assert fit_or_adjust(cli, command, "--sigma", "0.002").status == 0


def test_register_says_that_it_is_upside_down(cli):
    clouds, poses = yard_scans(2)
    for number, cloud in enumerate(clouds):
        write_las(f"s{number}.laz", cloud)
    places = np.array([[0, 0, 1], [12, 3, 3], [8, 10, 0.0]])
    write_list("t.csv", np.array([moved(np.linalg.inv(x), places) for x in poses]), ["s0", "s1"])
    write_list("c.csv", moved(FRAME, places)[:, [1, 0, 2]])
    command = (
        "register",
        ".",
        "-o",
        "out",
        "--poses-only",
        "--targets",
        "t.csv",
        "--control",
        "c.csv",
    )
    run = cli(*command)
    assert run.status == 3 and "upside down" in run.err
    assert cli(*command, "--upside-down").status == 0


@pytest.mark.parametrize(("command", "more"), [("fit", []), ("fit", ["--reject"]), ("adjust", [])])
def test_a_projections_scale_is_named_before_any_blunder(command, more, cli, rng):
    write_list("a.csv", rng.normal(SITE, 0.001))
    write_list("b.csv", moved(FRAME, SITE * [0.9996, 0.9996, 1]))
    run = fit_or_adjust(cli, command, "--sigma", "0.002", *more)
    assert run.status == 3 and "ppm smaller" in run.err and "about 0.99960" in run.err
    assert "blunder" not in run.err and "Rejected" not in run.out
    assert fit_or_adjust(cli, command, "--sigma", "0.002", "--grid-scale", "0.9996").status == 0


@pytest.mark.parametrize("command", ["fit", "adjust"])
def test_degrees_on_flat_ground_are_named(command, cli):
    local = SITE * [0.125, 0.125, 0.003]
    write_list("a.csv", local)
    degrees = pyproj.Transformer.from_crs(25832, 4258, always_xy=True).transform(
        *moved(FRAME, local).T
    )
    np.savetxt("b.csv", np.c_[range(6), np.transpose(degrees)], "T%d,%.9f,%.9f,%.4f")
    run = fit_or_adjust(cli, command)
    assert run.status == 2 and "look like degrees" in run.err and "--control-crs" in run.err


@pytest.mark.parametrize("command", ["fit", "adjust"])
def test_lists_in_stated_units_are_converted(command, cli):
    for name, points, unit in (("a.csv", SITE / 0.3048, "ft"), ("b.csv", moved(FRAME, SITE), "m")):
        text = Path(write_list(name, points)).read_text()
        Path(name).write_text(text.replace("x,y,z", f"x [{unit}],y [{unit}],z [{unit}]"))
    run = fit_or_adjust(cli, command, "--sigma", "0.002", *["--json"] * (command == "fit"))
    matrix = (json.loads(run.out) if command == "fit" else saved()["stations"][0])["matrix"]
    assert run.status == 0
    assert_allclose(moved(matrix, SITE / 0.3048), moved(FRAME, SITE), rtol=0, atol=1e-6)


def test_a_station_in_feet_is_placed_rigidly_and_can_be_held(cli):
    (first, second), poses = yard_scans(2)
    files = in_system("a.laz", first, 26918), in_system("b.laz", second / US_FOOT, 2263)
    for more in ([], ["--initial", "out/poses.json"], ["--hold", "out/poses.json"]):
        run = cli("register", *files, "-o", "out", *more)
        assert run.status == 0 and "converted into m by their matrices: b (usft)" in run.err
        matrix = np.array(saved()["stations"][1]["matrix"])
        assert np.linalg.norm(matrix[:3, 0]) == pytest.approx(US_FOOT, rel=1e-14)
        las = laspy.read("out/b.laz")
        assert las.header.parse_crs().to_epsg() == 26918
        assert_allclose(las.xyz, moved(np.linalg.solve(*poses), second), rtol=0, atol=0.003)


def test_scans_in_metres_go_onto_control_in_feet(cli):
    clouds, poses = corridor_scans()
    for number, cloud in enumerate(clouds):
        ply.write_points(Path(f"s{number}.ply"), cloud)
    frame = yaw_matrix(40, (305_000, 60_000, 20))
    write_list("c.csv", moved(frame, CORRIDOR_SPHERES) / US_FOOT)
    options = "--control", "c.csv", "--crs", "EPSG:2263", "--unit", "m", "--tolerance", "3mm"
    run = cli("register", ".", "-o", "out", "--poses-only", *options)
    assert run.status == 0 and saved()["unit"] == "usft"
    for own, cloud, pose in zip(saved()["stations"], clouds, poses):
        found = moved(own["matrix"], cloud[::50]) * US_FOOT
        assert np.median(np.abs(found - moved(frame @ pose, cloud[::50]))) < 0.001


def test_a_folder_is_taken_in_natural_order_and_a_copy_confirms_nothing(cli):
    (first, second), poses = yard_scans(2)
    Path("job").mkdir()
    write_las("job/s2.copc.laz", first)
    write_las("job/s10.laz", second)
    ply.write_points(
        Path("job/s11.ply"), np.vstack([np.zeros((9, 3)), cloudreg.read("job/s10.laz").points])
    )
    write_list("job/control.csv", SITE)
    shutil.copy("job/s10.laz", "job/._s10.laz")
    run = cli("register", "job", "-o", "out")
    assert run.status == 0 and "s11 is a copy of s10" in run.err and "s11 (9)" in run.err
    _, original, copy = stations = saved()["stations"]
    assert [own["name"] for own in stations] == ["s2.copc", "s10", "s11"]
    assert "copy of s10" in copy["reason"] and not any(own["checked_by_loop"] for own in stations)
    assert np.trace(copy["covariance"]) > 0.99 * np.trace(original["covariance"]) > 0
    assert pose_error(np.array(copy["matrix"]), np.linalg.solve(*poses), second)[1] < 0.001
    assert Path("out/s2.laz").exists()
    Path("empty").mkdir()
    assert "empty: holds no cloud" in cli("register", "empty", "-o", "out").err


def test_a_station_that_cannot_be_written_loses_nothing_else(cli, monkeypatch):
    for number, cloud in enumerate(yard_scans(2)[0]):
        write_las(f"s{number}.laz", cloud)
    write_moved = formats.write_moved

    def full_disk(source, out, *more):
        write_moved(source, out, *more)
        if source.path.name == "s1.laz":
            raise OSError(28, "No space left on device")
        return []

    monkeypatch.setattr(formats, "write_moved", full_disk)
    run = cli("register", "s0.laz", "s1.laz", "-o", "out")
    assert run.status == 3 and "s1.laz is NOT written" in run.err and "no space left" in run.err
    left = {path.name for path in Path("out").iterdir()}
    assert left == {"poses.json", "report.html", "tables", ".cloudreg", "s0.laz", "INCOMPLETE.txt"}
    assert "s1.laz is NOT written" in Path("out/INCOMPLETE.txt").read_text()
    monkeypatch.setattr(formats, "write_moved", write_moved)
    assert cli("register", "s0.laz", "s1.laz", "-o", "out").status == 0
    assert not Path("out/INCOMPLETE.txt").exists()


def test_stations_with_heights_in_feet_are_registered_in_one_unit(cli):
    clouds, poses = yard_scans(2)
    lean = np.eye(4)
    lean[1:3, 1:3] = [[0.96, -0.28], [0.28, 0.96]]
    for name, cloud in (("a.laz", clouds[0]), ("b.laz", moved(lean, clouds[1]))):
        las = laspy.read(write_las(name, cloud / [1, 1, US_FOOT], 6))
        las.header.add_crs(pyproj.CRS("EPSG:26915+6360"))
        las.write(name)
    run = cli("register", "a.laz", "b.laz", "-o", "out", "--merge", "all.laz")
    assert run.status == 0 and "US survey foot in height" in run.err
    assert saved()["stations"][1]["height_scale"] == pytest.approx(US_FOOT)
    assert cli("apply", "out/poses.json", "b.laz", "again.laz").status == 0
    truth = moved(np.linalg.solve(*poses), clouds[1])
    for name in ("out/b.laz", "again.laz", "all.laz"):
        found = laspy.read(name).xyz[-len(truth) :] * [1, 1, US_FOOT]
        assert_allclose(found, truth, rtol=0, atol=0.003)
