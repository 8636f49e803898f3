"""`register` with `--edits`, `--hold`, `--tolerance` and `--unit`, and the work that it keeps."""

import html
import json
import re
import shutil
from functools import cache, wraps
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.saved import store
from cloudreg.registration.work import Work
from cloudreg.simulation.sites.building import WIDTH, like_rooms
from cloudreg.simulation.sites.demo import pose_error
from tests.support import (
    CORRIDOR_SPHERES,
    RELEASED,
    UTM,
    corridor_scans,
    first_screen,
    moved,
    scans_of,
    write_las,
    write_list,
    yard_scans,
    yaw_matrix,
)


def write(clouds):
    for number, cloud in enumerate(clouds):
        ply.write_points(Path(f"s{number}.ply"), cloud)
    return [f"s{number}.ply" for number in range(len(clouds))]


def register(cli, files, *options, edits=None, status=0):
    if edits is not None:
        Path("edits.toml").write_text(edits, encoding="utf-8")
        options += "--edits", "edits.toml"
    run = cli("register", *files, "-o", "out", "--poses-only", *options)
    assert run.status == status, run.err
    return run, json.loads(Path("out/poses.json").read_text())


def errors(saved, frame, clouds, poses):
    by_name = {own["name"]: own["matrix"] for own in saved["stations"] if own["placed"]}
    return [
        pose_error(np.array(by_name[f"s{k}"]), frame @ poses[k], cloud)[1]
        for k, cloud in enumerate(clouds)
        if f"s{k}" in by_name
    ]


@pytest.fixture
def computed(monkeypatch):
    """The names of the jobs that were not found in the store."""
    names, remembered = [], store.Store.remembered

    def counted(self, inputs, compute):
        return remembered(self, inputs, lambda: names.append(inputs[1].split(".")[-1]) or compute())

    monkeypatch.setattr(store.Store, "remembered", counted)
    kept = Work.kept

    def counted_too(self, job, *arguments, known_by):
        spy = wraps(job)(lambda *given: names.append(job.__name__) or job(*given))
        return kept(self, spy, *arguments, known_by=known_by)

    monkeypatch.setattr(Work, "kept", counted_too)
    return names


@cache
def bare_rooms():
    """The last station was scanned with its door shut, and so fits every room."""
    building = like_rooms(np.random.default_rng(0), 3, pieces=0)
    places = [building.in_corridor[1], *building.in_doorways[1:], (WIDTH + 2.9, 4.0)]
    clouds, poses = scans_of(building.site, places, step=0.5)
    clouds[3] = clouds[3][moved(poses[3], clouds[3])[:, 1] > 0.14]
    return clouds, poses


def join(a, b, spots, poses, by_station=False):
    points = np.array([moved(np.linalg.inv(poses[k]), spots) for k in (a, b)])
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)
    points = points if by_station else points.swapaxes(0, 1)
    return f'[[join]]\nstations = ["s{a}", "s{b}"]\npoints = {points.round(1).tolist()}'


def test_joins_settle_a_tie_and_those_that_the_clouds_contradict_are_reported(cli, computed):
    clouds, poses = bare_rooms()
    files, frame = write(clouds), np.linalg.inv(poses[0])
    register(cli, files, status=3)
    page = Path("out/report.html").read_text(encoding="utf-8")
    offered = [html.unescape(x) for x in re.findall(r'"edit">(\[\[join.*?)</pre>', page, re.S)]
    largest = []
    for lines in offered:
        computed.clear()
        _, saved = register(cli, files, edits=lines)
        assert not {"_unlabelled", "_without_scan", "mirror_image"} & set(computed)
        assert saved["stations"][3]["reason"].startswith("an edit chose its place")
        assert (
            saved["by_hand"] == ["s3"] and "placed by hand, through the edits: s3" in first_screen()
        )
        largest.append(max(errors(saved, frame, clouds, poses)))
    assert sorted(largest)[:2] == pytest.approx([0, WIDTH], abs=0.0015)

    corners = np.array([[WIDTH, 5, 0], [2 * WIDTH - 0.15, 1, 2.8]])
    for by_station in (False, True):
        _, saved = register(cli, files, edits=join(3, 1, corners, poses, by_station))
        assert max(errors(saved, frame, clouds, poses)) < 0.0015

    in_the_corridor = [*poses[:3], yaw_matrix(0, (0, -3, 0)) @ poses[3]]
    run, saved = register(cli, files, edits=join(1, 3, corners, in_the_corridor), status=3)
    assert "the clouds contradict the join of s1 and s3" in run.err
    assert not saved["stations"][3]["placed"]
    in_one_room = [*poses[:2], yaw_matrix(0, (-WIDTH, 0, 0)) @ poses[2]]
    run, saved = register(cli, files, edits=join(1, 2, corners, in_one_room), status=3)
    assert "join of s1 and s2: they are placed otherwise" in run.err
    assert max(errors(saved, frame, clouds, poses)) < 0.0015

    # A forbidden link is no evidence against its place, so the other room does not win.
    lines = "\n".join(f'[[forbid]]\nstations = ["s3", "s{k}"]' for k in (0, 1))
    assert not register(cli, files, edits=lines, status=3)[1]["stations"][3]["placed"]


def test_a_forbidden_link_is_not_used(cli):
    files = write(yard_scans(1, 3)[0])
    _, saved = register(cli, files, edits='[[forbid]]\r\nstations = ["s0.ply", "s1"]\r\n')
    assert [(x["source"], x["target"]) for x in saved["links"]] == [("s2", "s0"), ("s2", "s1")]
    run, _ = register(cli, files[:2], edits='[[forbid]]\nstations = ["s0", "s1"]', status=3)
    assert "the edits forbid this link" in run.out


def test_a_dropped_target_is_not_used_and_the_others_keep_their_ids(cli):
    files = write(corridor_scans(knocked=4)[0])
    [knocked] = register(cli, files)[1]["rejected"]
    before = np.loadtxt("out/points.csv", str, delimiter=",", skiprows=1)
    lines = '[[drop]]\nstation = "{station}"\ntarget = "{id}"\n'
    run, saved = register(
        cli, files, edits=lines.format(**knocked) + lines.format(station="s0", id="T1")
    )
    assert saved["rejected"] == [] and f"{knocked['id']} is not used from" in run.err
    after = np.loadtxt("out/points.csv", str, delimiter=",", skiprows=1)
    places = {row[0]: row[1:4].astype(float) for row in before}
    assert len(after) >= 7 and all(
        abs(places[x[0]] - x[1:4].astype(float)).max() < 0.002 for x in after
    )
    run, _ = register(cli, files, edits=lines.format(station="s0", id="T99"), status=3)
    assert "drop T99 from s0, which has no such target" in run.err


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('[[forbid]]\nstations = ["s0", "s9"]', "forbid 1 names the unknown station 's9'"),
        ('[[forbid]]\nstations = ["s0", "s0"]', "two different stations"),
        ('[[link]]\nstations = ["s0", "s1"]', "unknown key 'link'"),
        ('[[drop]]\nstation = "s0"\ntargets = "T1"', "drop 1 has the unknown key 'targets'"),
        ('[[drop]]\nstation = "s0"\ntarget = "T1"', "drops T1 from s0"),
        ('[[join]]\nstations = ["s0", "s1"]', "needs stations and points"),
        ('[[join]]\nstations = ["s0", "s1"]\npoints = [[[0, 0, 0], [1, 1, 1]]]', "2 to 100"),
        ('[[join]]\nstations = ["s0", "s1"]\npoints = [[[0, 0], [1, nan]], "a"]', "2 to 100"),
        ("[[forbid]\n", "not valid TOML"),
    ],
)
def test_a_wrong_edit_stops_the_run_before_any_computing(lines, message, cli, rng, computed):
    files = write(rng.normal(size=(2, 200, 3)))
    Path("edits.toml").write_text(lines, encoding="utf-16")
    run = cli("register", *files, "-o", "out", "--edits", "edits.toml", "--no-targets")
    assert run.status == 2 and "edits.toml: " in run.err and message in run.err
    assert not computed and not Path("out").exists()


def test_work_is_used_again_unless_a_file_or_an_option_has_changed(cli, computed):
    clouds, poses = yard_scans(1, 3)
    files = write(clouds)
    _, first = register(cli, files)
    computed.clear()
    assert register(cli, files)[1] == first and computed == []

    shift = yaw_matrix(0, (0.5, 0, 0))  # the file keeps its size
    ply.write_points(Path("s2.ply"), moved(shift, clouds[2]))
    _, saved = register(cli, files)
    assert computed.count("_unlabelled") == 1
    poses = [*poses[:2], poses[2] @ np.linalg.inv(shift)]
    assert max(errors(saved, np.linalg.inv(poses[0]), clouds, poses)) < 0.001
    computed.clear()
    register(cli, files, "--voxel", "0.6")
    assert (computed.count("_unlabelled"), computed.count("_without_scan")) == (0, 3)

    for path in Path("out/.cloudreg").glob("*.npz"):
        path.write_bytes(path.read_bytes()[:-30])
    run, again = register(cli, files)
    assert "was damaged" in run.err and again == saved


def test_held_stations_keep_every_digit_and_todays_join_them_on_the_grid(cli):
    clouds, poses = corridor_scans()
    files, frame = write(clouds), yaw_matrix(40, UTM)
    write_list("control.csv", moved(frame, CORRIDOR_SPHERES[[6, 1, 4, 0, 5]]))
    control = "--control", "control.csv", "--crs", "EPSG:25832"
    _, old = register(cli, files[:2], *control)
    shutil.copy("out/poses.json", "delivered.json")
    for given, more in ((files[::-1], ()), (files[2:], control)):
        shutil.copy("delivered.json", "out/poses.json")
        _, new = register(cli, given, "--hold", "out/poses.json", *more)
        matrices = {own["name"]: own["matrix"] for own in new["stations"]}
        assert all(repr(matrices[own["name"]]) == repr(own["matrix"]) for own in old["stations"])
        assert len(found := errors(new, frame, clouds, poses)) == 3 and max(found) < 0.002
        assert [new[key] for key in ("frame", "reference", "crs")] == [
            "control",
            "control",
            old["crs"],
        ]

    Path("s0.ply").rename("elsewhere.ply")
    run, new = register(cli, files[1:], "--hold", "delivered.json")
    assert (
        "s0 were not found" in run.err
        and new["stations"][-1]["matrix"] == old["stations"][0]["matrix"]
    )
    shutil.copy("s2.ply", "s0.ply")
    run = cli("register", *files[:2], "-o", "other", "--hold", "delivered.json")
    assert run.status == 2 and "s0.ply: is not the file that delivered.json places" in run.err
    run = cli(
        "register", *files, "-o", "other", "--hold", RELEASED / "poses.json", "--reference", "s1"
    )
    assert run.status == 2 and "no --reference" in run.err


@pytest.mark.parametrize("error", [0.3, 2.0])
def test_a_held_pose_that_the_clouds_contradict_is_kept_and_doubted(error, cli):
    clouds, poses = yard_scans(1, 3)
    matrices = poses[0], yaw_matrix(0, (error, error, 0)) @ poses[1]
    stations = [
        {"name": f"s{k}", "placed": True, "matrix": x.tolist()} for k, x in enumerate(matrices)
    ]
    Path("held.json").write_text(
        json.dumps({"format": "cloudreg-poses", "version": 1, "stations": stations})
    )
    run, saved = register(cli, write(clouds[:2]), "--hold", "held.json", status=3)
    assert "the clouds contradict the held poses of s0, s1" in run.err
    assert saved["stations"][1]["matrix"] == matrices[1].tolist()


def test_the_tolerance_is_in_the_unit_of_the_files_or_of_the_option(cli):
    feet = [cloud / 0.3048 for cloud in yard_scans(1)[0]]
    files = write(feet)
    run, saved = register(cli, files, "--unit", "ft", "--tolerance", "3 mm")
    assert (saved["unit"], saved["tolerance"]) == ("ft", pytest.approx(3 / 304.8))
    sigma = np.sqrt(np.trace(np.array(saved["stations"][1]["covariance"])[:3, :3]))
    assert f"{sigma * 304.8:.2g} mm" in run.out and "Within the tolerance of 3.0 mm" in run.out
    run, saved = register(cli, files, "--unit", "ft", "--tolerance", sigma, status=3)
    assert "the station s1, with" in run.err and saved["doubts"][0] in run.err

    for number, cloud in enumerate(feet):
        las = laspy.read(write_las(f"s{number}.las", cloud))
        las.header.add_crs(pyproj.CRS(2263))
        las.write(f"s{number}.las")
    run, saved = register(cli, ["s0.las", "s1.las"], "--unit", "m", "--tolerance", "1ft")
    assert "the unit is usft, as the files state" in run.err
    assert_allclose(saved["tolerance"], 0.999998, rtol=1e-9)
    for option, value in (("--unit", "yard"), ("--tolerance", "3 px"), ("--tolerance", "0")):
        run = cli("register", *files, "-o", "other", option, value)
        assert run.status == 2 and option in run.err and not Path("other").exists()


def test_a_check_point_beyond_the_tolerance_fails_in_plan_and_height_apart(cli):
    files, control = write(corridor_scans()[0]), CORRIDOR_SPHERES + UTM
    control[2] += [0.006, 0.008, -0.02]
    write_list("control.csv", control)
    options = "--control", "control.csv", "--check", "T2", "--tolerance", "10mm"
    run, _ = register(cli, files, *options, status=3)
    assert re.search(r"the check point T2, with 2[23] mm, is beyond", run.err)
    header, row = Path("out/tables/checks.csv").read_text(encoding="utf-8-sig").splitlines()
    figures = dict(zip(header.split(","), row.split(",")))
    assert_allclose([float(figures[f"{x} [mm]"]) for x in ("plan", "height")], [10, -20], atol=1)
    assert len(Path("out/tables/control.csv").read_text(encoding="utf-8").splitlines()) == 8


def test_a_moved_file_is_written_again_only_if_it_would_differ(cli):
    clouds, poses = bare_rooms()
    files = write(clouds)

    def written(*options, status=0):
        """The stations whose files are new. Each run renames its drafts into place."""
        before = {path: path.stat().st_ino for path in Path("out").glob("*.ply")}
        assert cli("register", *files, "-o", "out", *options).status == status
        for own, cloud in zip(json.loads(Path("out/poses.json").read_text())["stations"], clouds):
            if own["placed"]:
                found = cloudreg.read(f"out/{own['file']}").points
                assert_allclose(found, moved(own["matrix"], cloud), rtol=0, atol=2e-6)
        return sorted(x.stem for x in Path("out").glob("*.ply") if x.stat().st_ino != before.get(x))

    assert written(status=3) == ["s0", "s1", "s2"]
    Path("edits.toml").write_text(join(3, 1, np.array([[4, 5, 0], [7.8, 1, 2.8]]), poses))
    assert written("--edits", "edits.toml") == ["s3"]
    shutil.copy("s1.ply", "out/s1.ply")
    assert written("--edits", "edits.toml", "--tolerance", "3mm", "--overwrite") == ["s1"]
    assert written("--reference", "s1", status=3) == ["s0", "s1", "s2"]
