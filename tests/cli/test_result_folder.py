"""A folder holds one whole result, or says that it is incomplete."""

import errno
import json
import os
import shutil
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import CloudregError, workflows
from tests.support import CUBE, contents, moved, saved_poses, write_list, write_yard

MARK = "INCOMPLETE.txt"
WATCHERS = []


def audit(event, arguments):
    changes = event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
    if WATCHERS and (changes or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))):
        paths = [os.fsdecode(x) for x in arguments[:2] if isinstance(x, str | bytes | os.PathLike)]
        if any("out" in Path(path).parts for path in paths):
            watcher = WATCHERS.pop()
            try:
                watcher(paths)
            finally:
                WATCHERS.append(watcher)


sys.addaudithook(audit)


@contextmanager
def before_each_change(watcher):
    """Of the folder `out`."""
    WATCHERS.append(watcher)
    try:
        yield
    finally:
        WATCHERS.clear()


def old_run():
    return workflows.register("raw", output="out", merge="out/all.laz")


def new_run():
    """In another frame, with one station less, and no merged cloud."""
    return workflows.register(["raw/s2.laz", "raw/s3.laz"], output="out")


def restore(name):
    shutil.rmtree("out")
    shutil.copytree(name, "out")


@pytest.fixture
def results(cli):
    """The bytes of both results. The folder holds the old one, and `before` is a copy of it."""
    write_yard("raw")
    new_run()
    new = contents("out")
    old_run()
    shutil.copytree("out", "before")
    return contents("out"), new


def test_a_kill_at_any_point_leaves_one_result_or_the_mark_and_a_rerun_mends_it(results):
    (old, new), states = results, {}

    def keep_state(_):
        """What a kill would leave. Drafts and kept work are no part of a result."""
        notes = [path.read_bytes() for path in sorted(Path("out/.cloudreg").glob("*.json"))]
        if (key := (*sorted(contents("out").items()), *notes)) not in states:
            states[key] = shutil.copytree("out", f"killed{len(states)}")

    with before_each_change(keep_state):
        new_run()
    assert contents("out") == new and len(states) > 25
    for state in states.values():
        assert contents(state) in (old, new) or MARK in contents(state), state
        restore(state)
        assert new_run().trusted and contents("out") == new, state
    assert new_run().trusted and contents("out") == new


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_at_any_point_leaves_one_result_or_the_mark(fault, results):
    (old, new), changes = results, []
    with before_each_change(changes.append):
        new_run()
    outcomes = set()
    for last in range(0, len(changes), 5):
        restore("before")
        left = iter(range(last, -len(changes), -1))

        def fail(_, left=left):
            """A full disk stays full."""
            if (count := next(left, -1)) == 0 or (count < 0 and isinstance(fault, OSError)):
                raise fault

        with before_each_change(fail), suppress(CloudregError, KeyboardInterrupt):
            new_run()
        found = contents("out")
        outcomes.add("old" if found == old else "new" if found == new else MARK in found and MARK)
    assert {"old", "new"} <= outcomes <= {"old", "new", MARK}


@pytest.mark.parametrize("name", ["tables/stations.csv", "s2.laz", "poses.json"])
def test_a_file_that_cannot_be_replaced_is_named_and_the_old_result_stays(name, results):
    def locked(paths):
        if f"out/{name}" in paths:
            raise PermissionError(errno.EACCES, "The file is in use")

    with before_each_change(locked), pytest.raises(CloudregError, match=f"out/{name}: .* in use"):
        new_run()
    assert contents("out") == results[0]


def test_clouds_of_another_frame_go_and_those_whose_scan_is_gone_are_put_aside(results, cli):
    assert "removed, as no part of this result: all.laz, s1.laz" in " ".join(new_run().notes)
    restore("before")
    Path("raw/s1.laz").unlink()
    run = cli("register", "raw", "-o", "out")
    assert run.status == 0 and "their scans are gone: all.laz, s1.laz" in run.err
    assert sorted(path.name for path in Path("out").glob("*.laz")) == ["s2.laz", "s3.laz"]
    [aside] = Path("out/.cloudreg/superseded").rglob("s1.laz")
    assert aside.read_bytes() == results[0]["s1.laz"]


def test_clouds_that_are_still_right_outlast_a_run_for_poses_alone(results):
    workflows.register("raw", output="out", poses_only=True, tolerance="5mm")
    assert contents("out").keys() == results[0].keys()
    assert saved_poses()["files"].keys() == results[0].keys() - {"poses.json"}
    workflows.register("raw", output="out", poses_only=True, reference="s2")
    assert not list(Path("out").glob("*.laz"))


def test_a_second_run_at_the_same_time_is_refused(cli):
    write_yard("raw")
    refused = []

    def second_run(stage, done, _):
        if stage == "reading" and done == 0:
            with pytest.raises(CloudregError, match="another run of cloudreg") as error:
                workflows.register("raw", output="out", reference="s2")
            refused.append(error)

    workflows.register("raw", output="out", progress=second_run)
    assert refused and saved_poses()["reference"] == "s1"


def test_apply_knows_a_station_by_its_checksum(cli):
    clouds, _ = write_yard("raw")
    old_run()
    run = cli("apply", "out/poses.json", "out/s2.laz", "twice.laz")
    assert run.status == 2 and "out/s2.laz: has been moved" in run.err
    assert cli("apply", "out/poses.json", "out/s2.laz", "twice.laz", "--station", "s2").status == 2
    assert cli("apply", "out/poses.json", "raw/s2.laz", "back.laz", "--inverse").status == 2
    write_yard("other", 4)
    Path("other/s4.laz").replace("other/s2.laz")
    run = cli("apply", "out/poses.json", "other/s2.laz", "wrong.laz")
    assert run.status == 2 and "SHA-256" in run.err and not list(Path().glob("*.laz"))

    shutil.copy("raw/s2.laz", "s3.laz")  # under another station's name
    assert cli("apply", "out/poses.json", "s3.laz", "right.laz").status == 0
    expected = moved(saved_poses()["stations"][1]["matrix"], clouds[1])
    assert_allclose(cloudreg.read("right.laz").points, expected, rtol=0, atol=0.002)
    assert cli("apply", "out/poses.json", "out/s2.laz", "back.laz", "--inverse").status == 0
    assert_allclose(cloudreg.read("back.laz").points, clouds[1], rtol=0, atol=0.002)


def test_no_folder_of_the_users_is_named_in_a_result(cli):
    home, out = Path("Secret Client").resolve(), Path("delivered").resolve()
    _, poses = write_yard(home)
    spots = 4 * CUBE + [0, 0, 4]
    rows = np.array([(spots - pose[:3, 3]) @ pose[:3, :3] for pose in poses])
    targets, control = home / "targets.csv", write_list(home / "control.csv", spots)
    write_list(targets, rows, ["s1", "s2", "s3"])
    control.write_text(control.read_text().partition("\n")[2])  # a note then names the file
    (edits := home / "edits.toml").write_text("# none")
    lists = "--targets", targets, "--control", control, "--edits", edits
    for arguments in (
        ("register", home, "-o", out / "a", *lists, "--merge", home / "all.e57"),
        ("register", home / "s1.laz", "-o", out / "b", "--hold", out / "a/poses.json"),
        ("register", *home.glob("*.laz"), "-o", out / "c", "--reference", home / "s2.laz"),
        ("adjust", targets, "--control", control, "-o", out / "d"),
        ("fit", control, control, "-o", out / "e.json"),
        ("simulate", control, "--sigma", 0.001, "--trials", 100, "-o", out / "f"),
    ):
        assert (run := cli(*arguments)).status == 0, run.err
    for path in filter(Path.is_file, out.rglob("*")):
        text = path.read_bytes()
        assert b"Secret" not in text and os.fsencode(out.parent) not in text, path
    assert json.loads((out / "a/poses.json").read_text())["stations"][0]["file"] == "s1.laz"


def test_a_list_of_several_stations_is_not_moved_as_one(cli):
    write_list("list.csv", np.array([10 * CUBE, 10 * CUBE + 3]), ["a", "b"])
    assert cli("adjust", "list.csv", "-o", "out").status == 0
    run = cli("apply", "out/poses.json", "list.csv", "moved.csv")
    assert run.status == 2 and "choose one with --station" in run.err
