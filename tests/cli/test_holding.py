"""`--hold` adds to a delivery, and takes nothing from it."""

import csv
import os
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io.formats.ply import new as ply
from tests.support import (
    CORRIDOR_SPHERES,
    ROOT,
    UTM,
    contents,
    corridor_scans,
    moved,
    saved_poses,
    write_las,
    yard_scans,
    yaw_matrix,
)

FRAME = yaw_matrix(40, UTM)


def table(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8-sig").splitlines()))


@pytest.fixture
def delivered(cli):
    """Two stations on control, with a merged cloud. The third is today's."""
    for folder in ("job/raw", "job/today", "elsewhere"):
        Path(folder).mkdir(parents=True)
    os.chdir("job")
    for name, cloud in zip(("raw/s0.ply", "raw/s1.ply", "today/s2.ply"), corridor_scans()[0]):
        ply.write_points(Path(name), cloud)
    known = np.random.default_rng(0).normal(moved(FRAME, CORRIDOR_SPHERES[:7]), 0.001)
    rows = [f"CP{k},{x},{y},{z}" for k, (x, y, z) in enumerate(known)]
    Path("control.csv").write_text("\n".join(["id,x,y,z", *rows]))
    options = "--control", "control.csv", "--check", "CP2", "--merge", "out/all.laz"
    assert cli("register", "raw", "-o", "out", *options).status == 0
    return Path(shutil.copytree("out", "before")).resolve()


@pytest.mark.parametrize("scans", ["in place", "from elsewhere", "moved along", "gone"])
def test_the_control_the_targets_and_the_clouds_stay(scans, delivered, cli):
    job = Path()
    if scans != "in place":
        os.chdir("../elsewhere")
        job = Path("../job")
    if scans == "moved along":
        job = job.rename("../archive")
        delivered = job / "before"
        shutil.rmtree(job / "out/.cloudreg")
    if scans == "gone":
        shutil.rmtree(job / "raw")
    out = job / "out"
    if scans == "gone":  # a new station needs one that is held to join
        ply.write_points(job / "today/s1.ply", corridor_scans()[0][1])
    run = cli("register", job / "today", "-o", out, "--hold", out / "poses.json")
    assert run.status == 0 and ("s0 were not found" in run.err) == (scans == "gone"), run.err

    old, new = saved_poses(delivered), saved_poses(out)
    assert new["control"] == old["control"] and len(new["links"]) >= 2
    for name in ("tables/control.csv", "tables/checks.csv", "s0.ply", "s1.ply"):
        assert contents(out)[name] == contents(delivered)[name], name
    before, after = table(delivered / "points.csv"), table(out / "points.csv")
    assert after[: len(before)] == before and len(after) == 8
    assert sorted(row["station"] for row in table(out / "tables/stations.csv")) == [
        "s0",
        "s1",
        "s2",
    ]
    merged, (clouds, poses) = laspy.read(out / "all.laz"), corridor_scans()
    for number, own in enumerate(new["stations"]):
        k, found = int(own["name"][1]), merged.xyz[merged.point_source_id == number]
        assert_allclose(found, moved(own["matrix"], clouds[k]), rtol=0, atol=2e-4)
        assert np.median(np.abs(found - moved(FRAME @ poses[k], clouds[k]))) < 0.002


def test_a_new_station_is_no_more_precise_than_the_frame_that_it_joins(delivered, cli):
    assert cli("register", "today", "-o", "out", "--hold", "out/poses.json").status == 0
    held = {x["station"]: float(x["position ± [mm]"]) for x in table("out/tables/stations.csv")}
    assert cli("register", "raw", "today", "-o", "all", "--control", "control.csv").status == 0
    whole = {x["station"]: float(x["position ± [mm]"]) for x in table("all/tables/stations.csv")}
    assert held["s2"] > held["s1"] and 0.7 < held["s2"] / whole["s2"] < 2


def test_a_merged_cloud_is_not_replaced_by_one_with_fewer_stations(delivered, cli):
    Path("raw/s0.ply").unlink()
    Path("out/s0.ply").unlink()
    before = contents("out")
    run = cli("register", "today", "-o", "out", "--hold", "out/poses.json")
    assert run.status == 2 and "all.laz: would lose the held s0" in run.err
    assert contents("out") == before


def test_a_failed_check_is_not_forgotten(delivered, cli):
    lines = Path("control.csv").read_text().splitlines()
    Path("control.csv").write_text("\n".join([*lines, "CP9,500003,5400003,301"]))
    options = "--control", "control.csv", "--check", "CP9"
    assert cli("register", "raw", "-o", "out", *options).status == 3
    run = cli("register", "today", "-o", "out", "--hold", "out/poses.json")
    assert run.status == 3 and "the check was NOT made" in run.err


@pytest.fixture
def of_the_release(cli):
    """A folder as version 0.1.0 left it: two stations on control, and a merged cloud."""
    shutil.copytree(ROOT / "tests/released/0.1.0-4332062", ".", dirs_exist_ok=True)
    Path("out/.cloudreg/small.zip").touch()  # it was written last


def test_the_commands_of_the_last_release_run_again_in_their_folders(of_the_release, cli):
    options = "--targets", "targets.csv", "--control", "control.csv", "--merge", "out/all.laz"
    for arguments in (
        ("register", "raw", "-o", "out", *options, "--check", "T5", "--unit", "m"),
        ("adjust", "targets.csv", "--control", "control.csv", "--sigma", "0.001", "-o", "net"),
        ("fit", "local.csv", "control.csv", "-o", "transform.json"),
        ("simulate", "local.csv", "--sigma", "0.001", "--trials", "100", "-o", "study"),
    ):
        assert (run := cli(*arguments)).status == 0, run.err


def test_a_survey_of_the_last_release_is_continued_whole(of_the_release, cli):
    old, points = saved_poses(), table("out/points.csv")
    clouds, poses = yard_scans(2, 3, 1.6)
    write_las("s2.laz", clouds[2])
    assert (
        run := cli("register", "s2.laz", "-o", "out", "--hold", "out/poses.json")
    ).status == 0, run.err
    assert saved_poses()["control"] == old["control"] and table("out/points.csv") == points
    assert set(laspy.read("out/all.laz").point_source_id) == {0, 1, 2}
    expected = moved(yaw_matrix(40, (100, 200, 10)) @ poses[2], clouds[2])
    assert np.median(np.abs(cloudreg.read("out/s2.laz").points - expected)) < 0.003


def test_control_that_comes_last_moves_the_held_stations_as_one_block(delivered, cli):
    assert cli("register", "raw", "-o", "late", "--merge", "late/all.laz").status == 0
    local = [np.array(own["matrix"]) for own in saved_poses("late")["stations"]]
    options = "--hold", "late/poses.json", "--control", "control.csv", "--check", "CP2"
    Path("raw/s1.ply").rename("s1.away")
    run = cli("register", "raw", "today", "-o", "late", *options)
    assert run.status == 2 and "as a whole, so it needs the scans of s1" in run.err
    Path("s1.away").rename("raw/s1.ply")

    assert (run := cli("register", "raw", "today", "-o", "late", *options)).status == 0, run.err
    late, (clouds, poses) = saved_poses("late"), corridor_scans()
    matrices = [np.array(own["matrix"]) for own in late["stations"]]
    assert_allclose(np.linalg.solve(*matrices[:2]), np.linalg.solve(*local), rtol=0, atol=1e-8)
    assert late["frame"] == "control" and list(late["control"]["checks"]) == ["CP2"]
    for own, matrix, cloud in zip(saved_poses(delivered)["stations"], matrices, clouds):
        assert np.median(np.abs(moved(own["matrix"], cloud) - moved(matrix, cloud))) < 5e-4
    merged = laspy.read("late/all.laz")
    for number, (cloud, pose) in enumerate(zip(clouds, poses)):
        found = merged.xyz[merged.point_source_id == number]
        assert np.median(np.abs(found - moved(FRAME @ pose, cloud))) < 0.002
    assert np.abs(cloudreg.read("late/s0.ply").points - moved(matrices[0], clouds[0])).max() < 1e-5
