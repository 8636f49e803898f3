"""`cloudreg register`, `info` and `demo`."""

import json
import re
import shlex
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io.formats.ply import new as ply
from cloudreg.simulation.sites.demo import pose_error, write_stations
from tests.support import (
    ROOT,
    UTM,
    assert_moved_las,
    moved,
    pair_cases,
    reference,
    write_las,
    yard_scans,
    yaw_matrix,
)

RESULTS = {"poses.json", "report.html", "tables", ".cloudreg"}


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_two_real_stations(cli):
    cases = pair_cases()
    first, second = cases.load(reference("data/scans/facade"), seed=3)[:2]
    cases.write_ply(Path("s0.ply"), first.points)
    write_las("s1.laz", second.points)
    assert cli("register", "s0.ply", "s1.laz", "-o", "out").status == 0

    poses = json.loads(Path("out/poses.json").read_text())
    matrix = np.array(poses["stations"][1]["matrix"])
    degrees, shift = cases.error(matrix, np.linalg.solve(first.pose, second.pose), second.points)
    assert degrees < 0.15 and shift < 0.05
    assert_moved_las("s1.laz", "out/s1.laz", matrix)
    assert Path("out/s0.ply").read_bytes() == Path("s0.ply").read_bytes()


def test_a_station_of_the_same_name_lands_in_the_references_system(cli):
    (first, second), poses = yard_scans(2)
    frame = yaw_matrix(0.01, UTM)
    for folder in "ab":
        Path(folder).mkdir()
    las = laspy.read(write_las("a/scan.laz", moved(frame @ poses[0], first)))
    las.header.add_crs(pyproj.CRS(32632))
    las.write("a/scan.laz")
    write_las("b/scan.laz", second)
    run = cli("register", "a/scan.laz", "b/scan.laz", "-o", "out")
    assert run.status == 0 and "taken from the reference" in run.err

    saved = json.loads(Path("out/poses.json").read_text())
    matrix = saved["stations"][1].pop("matrix")
    assert (saved["format"], saved["version"], saved["reference"]) == ("cloudreg-poses", 1, "scan")
    expected = {"name": "scan-2", "file": "b/scan.laz", "scan": 0, "placed": True}
    assert expected.items() <= saved["stations"][1].items()
    link = "source target matrix accepted reason overlap rmse checked_by_loop"
    assert set(saved["links"][0]) >= set(link.split())
    assert pose_error(np.array(matrix), frame @ poses[1], second)[1] < 0.001
    assert all(repr(entry) in run.out for row in matrix for entry in row)
    assert_moved_las("b/scan.laz", "out/scan-2.laz", matrix)
    assert laspy.read("out/scan-2.laz").header.parse_crs().to_epsg() == 32632

    options = "--poses-only --initial out/poses.json --reference b/scan.laz --voxel 0.8"
    assert cli("register", "a/scan.laz", "b/scan.laz", "-o", "a", *options.split()).status == 0
    assert {path.name for path in Path("a").iterdir()} == {*RESULTS, "scan.laz"}
    again = json.loads(Path("a/poses.json").read_text())
    assert again["reference"] == "scan-2" and "expected" in again["links"][0]["reason"]
    assert (
        pose_error(again["stations"][0]["matrix"] @ np.array(matrix), np.eye(4), second)[1] < 1e-3
    )


def test_what_is_placed_is_written_and_merged_though_a_station_is_not(cli, rng):
    clouds, poses = yard_scans(2)
    ply.write_points(Path("wire.ply"), np.linspace(0, 20, 500)[:, None] * [1, 2, 3])
    ply.write_points(Path("a.ply"), clouds[0])
    write_las("b.laz", clouds[1])
    run = cli("register", "wire.ply", "a.ply", "b.laz", "-o", "out", "--merge", "all.laz")
    assert run.status == 3 and run.out.startswith("1 of 3 stations is NOT placed")
    assert {p.name for p in Path("out").iterdir()} == {*RESULTS, "a.ply", "b.laz"}
    merged = laspy.read("all.laz")
    assert_allclose(merged.xyz[merged.point_source_id == 1], clouds[0], rtol=0, atol=1e-4)
    truth = moved(np.linalg.solve(*poses), clouds[1])
    assert_allclose(merged.xyz[merged.point_source_id == 2], truth, rtol=0, atol=0.003)


def test_stations_that_do_not_match_are_exit_3_with_no_moved_file(cli):
    for seed in (3, 4):
        ply.write_points(Path(f"s{seed}.ply"), yard_scans(seed, 1)[0][0])
    run = cli("register", "s3.ply", "s4.ply", "-o", "out", "--voxel", "1")
    assert run.status == 3 and "NOT placed" in run.out
    assert {path.name for path in Path("out").iterdir()} == RESULTS
    saved = json.loads(Path("out/poses.json").read_text())
    assert [(s["placed"], s["matrix"] is None) for s in saved["stations"]] == [
        (True, False),
        (False, True),
    ]
    assert not saved["links"][0]["accepted"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("good.ply absent.laz -o out", "absent.laz: no such file"),
        ("empty.ply good.ply -o out", "empty.ply: the file is empty"),
        ("good.ply cut.ply -o out", "cut.ply: the file is truncated"),
        ("good.ply cut.laz -o out", "cut.laz: the file is truncated"),
        ("good.ply few.ply -o out", "few.ply: has 5 distinct"),
        ("good.ply notes.doc -o out", "notes.doc: unknown format"),
        ("good.ply . -o out", "empty.ply: the file is empty"),
        ("good.ply good.ply -o out", "given twice"),
        ("good.ply -o out", "two stations"),
        ("good.ply good.laz -o .", "good.ply: is an input"),
        ("good.ply good.laz -o notes.doc", "notes.doc is a file"),
        ("good.ply good.laz -o out --merge good.laz", "good.laz: is an input"),
        ("good.ply good.laz -o out --merge out/good.laz", "is a moved station's name"),
        ("good.ply good.laz -o out --merge all.txt", "all.txt: a merged cloud's suffix"),
        ("good.ply good.laz -o out --reference s9", "'s9' is not one of good, good-2"),
        ("good.ply good.laz -o out --initial notes.doc", "notes.doc: is not valid JSON"),
    ],
)
def test_bad_input_is_exit_2_and_one_message_and_changes_nothing(arguments, message, cli, rng):
    points = rng.normal(size=(500, 3))
    ply.write_points(Path("good.ply"), points)
    ply.write_points(Path("few.ply"), points[:5])
    write_las("good.laz", points)
    for suffix in ("ply", "laz"):
        Path(f"cut.{suffix}").write_bytes(Path(f"good.{suffix}").read_bytes()[:3000])
    Path("empty.ply").touch()
    Path("notes.doc").write_text("notes")
    before = snapshot()
    run = cli("register", *arguments.split())
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1) and message in run.err
    assert snapshot() == before


def test_info_counts_and_bounds_the_points(cli):
    write_las("a.laz", np.array([[1, 2, 3], [4, 5, 6.5]]))
    run = cli("info", "a.laz")
    facts = dict(re.split(r"  +", line, maxsplit=1) for line in run.out.splitlines())
    assert (facts["points"], facts["min"], facts["max"]) == ("2", "1 2 3", "4 5 6.5")
    assert facts["format"] == "LAZ 1.2, point format 3"


def test_the_demo_and_then_the_readmes_commands(cli):
    run = cli("demo")
    errors = [float(figure) for figure in re.findall(r"([\d.]+) mm RMS", run.out)]
    assert run.status == 0 and len(errors) == 3 and max(errors) < 1
    commands = re.findall(
        r"^cloudreg ((?:register|info|export) [^#\n]*)", (ROOT / "README.md").read_text(), re.M
    )
    assert len(commands) >= 2
    for command in commands:
        words = [sorted(map(str, Path().glob(w))) or [w] for w in shlex.split(command)]
        assert cli(*(word for some in words for word in some)).status == 0
    assert_allclose(*(cloudreg.read(f"{at}/s1.laz").points for at in ("out", "demo/out")), 0, 1e-3)


def test_the_demo_replaces_its_own_stations_and_nobody_elses(cli):
    for _ in range(2):
        assert len(cloudreg.read(next(iter(write_stations(Path("mine"))))).points) > 1000
    Path("mine/s1.laz").write_text("a day's work")
    assert cli("demo", "mine").status == 2 and Path("mine/s1.laz").read_text() == "a day's work"
    Path("s0.ply").write_text("a day's work")
    assert cli("demo", ".").status == 2
    assert Path("s0.ply").read_text() == "a day's work"


def test_a_survey_is_tied_to_four_control_points(cli, rng):
    clouds, poses = yard_scans(2)
    frame, places = (
        yaw_matrix(40, UTM),
        np.array([[-12, -9, 0], [11, -10, 2], [12, 9, 0], [-10, 11, 3.0]]),
    )
    rows = ["station,id,x,y,z"]
    for index, (cloud, pose) in enumerate(zip(clouds, poses)):
        write_las(f"s{index}.laz", cloud)
        seen = rng.normal(moved(np.linalg.inv(pose), places), 0.0005)
        rows += [f"s{index},{k},{x},{y},{z}" for k, (x, y, z) in enumerate(seen) if k % 2 == index]
    Path("targets.csv").write_text("\n".join(rows))
    Path("control.csv").write_text(
        "\n".join(f"{k},{x},{y},{z}" for k, (x, y, z) in enumerate(moved(frame, places)))
    )
    arguments = [
        "register",
        "s0.laz",
        "s1.laz",
        "-o",
        "out",
        "--control",
        "control.csv",
        "--targets",
        "targets.csv",
    ]
    run = cli(*arguments)
    assert run.status == 0 and "that of the control" in run.out
    for index, pose in enumerate(poses):
        landed = cloudreg.read(f"out/s{index}.laz").points
        assert np.linalg.norm(landed - moved(frame @ pose, clouds[index]), axis=1).max() < 0.005
    Path("targets.csv").write_text("\n".join(rows).replace("s1,", "s9,"))
    run = cli(*arguments)
    assert run.status == 2 and "s9" in run.err
