"""No slip on the command line costs a user a file."""

import glob
import shutil
from pathlib import Path

import numpy as np
import pytest

from cloudreg.workflows import benchmarking
from tests.support import CUBE, contents, write_list, write_yard


@pytest.fixture
def files(cli):
    """A folder of a user's files, and their bytes."""
    write_yard("raw")
    Path("day1").mkdir()
    shutil.copy("raw/s3.laz", "day1/s1.laz")
    for name, shift in (("a.csv", 0), ("b.csv", 5), ("c.csv", 7), ("day1/points.csv", 9)):
        write_list(name, 10 * CUBE + shift)
    np.savetxt("matrix.txt", np.eye(4))
    for name in ("notes.json", "day1/report.html", "day1/study.json", "day1/bench.png"):
        Path(name).write_text('{"of": "the user"}')
    return contents(".")


def expanded(line):
    """As a shell would."""
    return [x for word in line.split() for x in sorted(glob.glob(word)) or [word]]  # noqa: PTH207


def assert_unchanged(files, line):
    assert [x for x, own in files.items() if Path(x).read_bytes() != own] == [], line


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("register -o out --merge raw/*.laz", "raw/s1.laz: exists"),
        ("register raw -o out --merge raw/s3.laz", "raw/s3.laz: is an input"),
        ("register raw -o out --merge raw/s3.laz --overwrite", "raw/s3.laz: is an input"),
        ("register raw -o raw --overwrite", "raw/s1.laz: is an input"),
        ("register raw -o day1", "day1/report.html: exists"),
        ("register raw -o all.laz", "all.laz: names a file"),
        ("targets -o raw/*.laz", "raw/s1.laz: the suffix"),
        ("targets -o raw/*.laz --overwrite", "raw/s1.laz: the suffix"),
        ("targets raw -o a.csv", "a.csv: exists"),
        ("apply matrix.txt raw/s[12].laz", "raw/s2.laz: exists"),
        ("apply matrix.txt raw/s1.laz raw/s1.laz --overwrite", "raw/s1.laz: is an input"),
        ("fit -o a.csv b.csv c.csv", "a.csv: the suffix"),
        ("fit a.csv b.csv -o notes.json", "notes.json: exists"),
        ("adjust a.csv b.csv -o day1", "day1/points.csv: exists"),
        ("simulate a.csv --sigma 0.001 -o day1", "day1/"),
        ("bench -o day1", "day1/bench.png: exists"),
    ],
)
def test_a_slip_is_refused_before_any_computing(line, message, cli, files, monkeypatch):
    monkeypatch.setattr("cloudreg.registration.work.Work.each", None)
    run = cli(*expanded(line))
    assert run.status == 2 and message in run.err, run.err
    assert contents(".") == files and not list(Path().rglob(".*"))


@pytest.mark.parametrize("name", ["s1.laz", "points.csv"])
def test_each_of_the_users_files_in_an_output_folder_is_guarded(name, cli, files):
    Path("other").mkdir()
    shutil.copy(f"day1/{name}", "other")
    assert f"other/{name}: exists" in cli("register", "raw", "-o", "other").err
    assert cli("register", "raw", "-o", "other", "--overwrite").status == 0


@pytest.mark.parametrize(
    "line",
    [
        "register raw -o out --merge raw/all.laz",
        "targets raw/s1.laz -o list.csv",
        "apply matrix.txt raw/s1.laz moved.ply",
        "fit a.csv b.csv -o transform.json",
        "adjust a.csv b.csv -o out",
        "simulate a.csv --sigma 0.001 --trials 100 -o out",
    ],
)
def test_a_command_replaces_what_it_wrote_until_the_user_changes_that(line, cli, files):
    assert [cli(*line.split()).status for _ in range(2)] == [0, 0]
    for name in contents(".").keys() - files.keys():
        Path(name).write_text("the user's now")
    before = contents(".")
    assert cli(*line.split()).status == 2 and contents(".") == before


def test_the_output_of_another_scan_or_command_is_not_replaced(cli, files):
    assert cli("apply", "matrix.txt", "raw/s1.laz", "moved.laz").status == 0
    assert cli("apply", "matrix.txt", "raw/s2.laz", "moved.laz").status == 2
    assert cli("register", "raw", "-o", "out", "--merge", "moved.laz").status == 2
    assert cli("register", "raw", "-o", "out").status == 0
    assert cli("adjust", "a.csv", "b.csv", "-o", "out").status == 2
    assert cli("adjust", "a.csv", "b.csv", "-o", "out", "--overwrite").status == 0
    assert not list(Path("out").glob("*.laz"))


LINES = [
    "register raw/*.laz -o out --merge all.laz",
    "register raw -o out --control a.csv",
    "register raw/s1.laz raw/s2.laz -o out --merge out/all.laz",
    "targets raw/*.laz -o list.csv",
    "apply matrix.txt raw/s1.laz moved.laz",
    "apply matrix.txt a.csv moved.csv",
    "fit a.csv b.csv -o transform.json",
    "adjust a.csv b.csv c.csv -o net",
    "simulate a.csv --sigma=0.001 --trials=100 -o study",
    "bench -o timings",
    "demo demo",
]


def slipped(line, names, rng):
    """With names forgotten, exchanged, or replaced by a glob or by another of the user's."""
    command, *words = line.split()
    for _ in range(rng.integers(1, 3)):
        places = [k for k, word in enumerate(words) if not word.startswith("-")] or [None]
        here, there, slip = rng.choice(places), rng.choice(places), rng.integers(4)
        if here is None:
            break
        if slip == 0:
            words[here], words[there] = words[there], words[here]
        elif slip == 1:  # an option comes first, and its name is forgotten
            option = next((k for k, x in enumerate(words[:-1]) if x in ("-o", "--merge")), here)
            words = [words[option], *words[:option], *words[option + 2 :]]
        else:
            words[places[-1] if slip == 2 else here] = rng.choice(names)
    return " ".join([command, *words])


def test_no_slipped_command_changes_a_file_of_the_users(cli, files, rng, monkeypatch):
    class Passed(Exception):
        """The gate has let the slow work begin."""

    def stop(*_, **__):
        raise Passed

    monkeypatch.setattr(benchmarking, "measure", stop)
    monkeypatch.setattr("cloudreg.simulation.sites.site.yard", stop)
    names = [*files, "raw", "day1", ".", "raw/*.laz", "raw/s[12].laz", "*.csv", "day1/*"]
    statuses = []
    for line in (slipped(line, names, rng) for line in LINES * 30):
        try:
            statuses.append(cli(*expanded(line)).status)
        except Passed:
            statuses.append(0)
        assert_unchanged(files, line)
        for name in contents(".").keys() - files.keys():  # or later globs would take them in
            Path(name).unlink()
    assert set(statuses) <= {0, 2, 3} and 20 < statuses.count(0) < statuses.count(2)
