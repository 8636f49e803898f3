"""`register` with a scanner that is out of calibration, and all that follows its result."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import workflows
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.scanner import NAMES
from cloudreg.simulation.sites.demo import pose_error
from tests.support import UTM, first_screen, moved, saved_poses, with_errors, write_las, yard_scans

ERRORS = (0.004, 90, -120, 100)
FILES = ["s0.ply", "s1.las", "s2.e57", "s3.ply"]


@cache
def scans():
    return yard_scans(1, 4)


def write_scans():
    for name, cloud in zip(FILES, scans()[0]):
        points = with_errors(cloud, ERRORS, 2)
        ply.write_points(Path(name).with_suffix(".ply"), points)
        if name.endswith("las"):
            write_las(name, points, 6, 1e-4)
    workflows.apply(
        "+proj=helmert +x=5 +rz=99999 +convention=position_vector +exact", "s2.ply", "s2.e57"
    )


def misses(name, station, frame):
    """The median distance of a file's points from where a perfect scanner would have put them."""
    clouds, poses = scans()
    truth = moved(frame @ poses[station], clouds[station])
    return np.median(np.linalg.norm(cloudreg.read(name).points - truth, axis=1))


def test_errors_that_stay_in_are_named_and_covered(cli):
    write_scans()
    survey = workflows.register([*FILES[:2], FILES[3]], output="out", poses_only=True)
    assert "the scanner is out of calibration: range offset" in first_screen()
    assert survey.trusted and survey.scanner is None and "scanner" not in saved_poses()
    clouds, poses = scans()
    for own, k in zip(survey.stations[1:], (1, 3)):
        error = pose_error(own.transform.matrix, np.linalg.solve(poses[0], poses[k]), clouds[k])[1]
        assert own.position_sigma / 10 < error < 3 * own.position_sigma
    run = cli("register", "s2.e57", "-o", "out", "--hold", "out/poses.json", "--calibrate")
    assert run.status == 2 and "was not calibrated" in run.err


def test_errors_are_taken_out_of_all_that_is_written_and_held_with_the_stations(cli):
    write_scans()
    assert cli("register", *FILES[:3], "-o", "out", "--calibrate").status == 0
    saved, poses = saved_poses(), scans()[1]
    values, sigmas = np.array([saved["scanner"][name] for name in NAMES]).T
    assert saved["scanner_faces"] == 2 and (np.abs(values - ERRORS) < 3 * sigmas).all()
    assert (sigmas < [5e-4, 25, 25, 25]).all() and "out of calibration" not in first_screen()
    assert cli("register", FILES[3], "-o", "out", "--hold", "out/poses.json").status == 0
    assert saved_poses()["scanner"] == saved["scanner"]

    frame = np.linalg.inv(poses[0])
    for k, name in enumerate(FILES):
        workflows.apply("out/poses.json", name, "applied.ply", overwrite=True)
        workflows.export("out/poses.json", output="one.ply", station=f"s{k}", moving="keep")
        assert max(misses(x, k, frame) for x in (f"out/{name}", "applied.ply", "one.ply")) < 0.001
    workflows.apply("out/poses.json", "out/s3.ply", "back.ply", station="s3", inverse=True)
    assert np.median(abs(cloudreg.read("back.ply").points - cloudreg.read("s3.ply").points)) < 1e-5

    # Each station stood over a point, whose height the scanner's own errors do not concern.
    marks = [pose[:3, 3] + UTM - [0, 0, 1.5] for pose in poses]
    rows = (f"P{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(marks))
    Path("marks.csv").write_text("id,x,y,z\n" + "".join(rows))
    edits = (f'[[setup]]\nstation = "s{k}"\nover = "P{k}"\nheight = 1.5\n' for k in range(4))
    Path("edits.toml").write_text("".join(edits))
    options = "--hold out/poses.json --control marks.csv --edits edits.toml --poses-only"
    assert (run := cli("register", FILES[3], "-o", "out", *options.split())).status == 0, run.err
    assert not Path("out/s0.ply").exists()  # it was in the old frame
    for own, pose in zip(saved_poses()["stations"], poses):
        assert_allclose(
            moved(own["matrix"], [own["viewpoint"]])[0], pose[:3, 3] + UTM, rtol=0, atol=7e-4
        )

    Path("out/poses.json").write_text(json.dumps(saved | {"scanner": {"range_offset": 3}}))
    run = cli("apply", "out/poses.json", "s0.ply", "new.ply")
    assert run.status == 2 and "`scanner` needs [value, sigma]" in run.err
