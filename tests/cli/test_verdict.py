"""A job that is wrong does not pass, and what nothing has tested is on the first screen."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import geodesy
from cloudreg.geodesy.control.reading import read_control
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.saved.edits import Edits
from cloudreg.registration import tying
from cloudreg.registration.survey.preparing import Options, Run
from cloudreg.registration.work import Work
from cloudreg.simulation.sites import demo, scanner, site
from tests.support import (
    CUBE,
    first_screen,
    moved,
    reference,
    saved_poses,
    write_las,
    write_list,
    yard_scans,
    yaw_matrix,
)

ON_GRID = yaw_matrix(0, (500_000, 5_400_000, 300))


@pytest.fixture(scope="module")
def yard(tmp_path_factory):
    """The demo's folder, and its stations' true poses."""
    folder = tmp_path_factory.mktemp("demo")
    return folder, demo.write_stations(folder)


@pytest.fixture(scope="module")
def tie(yard):
    """Ties the demo to other control. Gives the doubts, the worst station's error, and the fit."""
    folder, truths = yard
    free = Run.of(list(truths), Options(), Work()).linked().registration()
    control, clouds = (
        read_control(folder / "control.csv"),
        [cloudreg.read(x).points[::500] for x in truths],
    )

    def tied(errors, sigma, checks):
        given = replace(control, points=control.points + errors, sigmas=np.full((5, 3), sigma))
        found = tying.tie(free, given, checks, Edits(), False)
        stations = zip(found.registration.survey.stations, truths.values(), clouds)
        worst = max(
            demo.pose_error(x.transform.matrix, ON_GRID @ true, own)[1] for x, true, own in stations
        )
        return found.doubts + found.registration.network.doubts, worst, found.fit

    return tied


@pytest.mark.parametrize("sigma", [np.nan, 0.001])
def test_no_blunder_in_the_control_or_a_check_point_passes_with_a_wrong_station(sigma, tie):
    """A tolerance only adds doubts, so these runs have none."""
    sizes, passed = itertools.cycle([0.03, -0.1, 0.3, -1, 10, -0.015, -10]), 0
    for checks, point, axis in itertools.product(
        [[], *([f"CP{k}"] for k in range(1, 6))], range(5), range(3)
    ):
        for size in (0.01 * (-1) ** point, next(sizes))[
            : 1 if checks and axis < 2 and point % 2 else 2
        ]:
            doubts, worst, fit = tie(
                size * np.outer(np.eye(5)[point], np.eye(3)[axis]), sigma, checks
            )
            assert doubts or (worst < 0.003 and list(fit.checks) == checks), (
                checks,
                point,
                axis,
                size,
            )
            passed += not (doubts or checks)
    assert passed > 25  # of the 30 with no check point: the blunder is found, and left out


@pytest.mark.parametrize("is_stated", [False, True])
def test_plain_noise_in_the_control_seldom_raises_a_doubt(is_stated, tie, rng):
    sigmas = np.linspace(0.001, 0.005, 50)
    doubts = [tie(rng.normal(0, x, (5, 3)), x if is_stated else np.nan, [])[0] for x in sigmas]
    assert sum(map(bool, doubts)) <= 3


def on_control(cli, yard, raised, *options):
    folder, truths = yard
    control = read_control(folder / "control.csv")
    rows = zip(control.ids, control.points + np.outer(np.eye(5)[1], [0, 0, raised]))
    Path("c.csv").write_text(
        "id,x,y,z" + "".join(f"\n{name},{x},{y},{z}" for name, (x, y, z) in rows)
    )
    return cli("register", *truths, "-o", "out", "--poses-only", "--control", "c.csv", *options)


def test_a_wrong_point_is_named_on_the_first_screen(cli, yard):
    assert on_control(cli, yard, 1, "--check", "CP2", "--tolerance", "10mm").status == 3
    assert "FAIL" in (said := first_screen()) and "NOT made, since no target matches CP2 (1" in said
    assert on_control(cli, yard, 1, "--tolerance", "10mm").status == 0
    assert "left out of the control, since no target matches: CP2 (1" in first_screen()
    assert on_control(cli, yard, 0.03).status == 0 and list(
        saved_poses()["control"]["rejected"]
    ) == ["CP2"]
    assert "left out as wrong: the control point CP2" in first_screen()
    run = on_control(cli, yard, 0.04, "--check", "CP2")
    assert run.status == 3 and "the check point CP2 misses by 40 mm" in run.err
    assert on_control(cli, yard, 0, "--check", "CP2", "--tolerance", "10mm").status == 0
    assert "PASS" in first_screen() and not saved_poses()["remarks"]


@pytest.mark.parametrize("sigma", [None, 0.001])
def test_fit_tests_its_check_points(sigma, rng):
    source, options = rng.uniform(0, 30, (8, 3)), {"check": ["8"], "target_sigma": sigma}
    targets = rng.normal(source, 0.001, (40, 8, 3))
    assert sum(bool(geodesy.fit_control(source, x, **options).doubts) for x in targets) <= 2
    targets[0, 7, 1] += 0.04
    assert (
        "the check point 8 misses" in geodesy.fit_control(source, targets[0], **options).doubts[0]
    )
    assert not geodesy.fit_control(source, source + 5e6, check=["8"]).doubts


def write(clouds):
    for number, cloud in enumerate(clouds):
        ply.write_points(Path(f"s{number}.ply"), cloud)
    return [f"s{number}.ply" for number in range(len(clouds))]


def test_a_station_of_another_scale_is_a_doubt(cli):
    clouds = yard_scans(1, 4)[0]
    run = cli(
        "register", *write([*clouds[:2], 1.002 * clouds[2], clouds[3]]), "-o", "out", "--poses-only"
    )
    [doubt] = saved_poses()["doubts"]
    assert run.status == 3 and doubt.startswith("s2 is about") and "ppm larger" in doubt


def test_the_frame_is_level_where_most_stations_are(cli, rng):
    places = [(-3, -0.4), (3, 0.5), (0.5, 4.5), (0, -4), (-2, 3)]
    poses = [yaw_matrix(rng.uniform(0, 360), (x, y, 1.6)) for x, y in places]
    poses[0][:3, :3] = Rotation.from_euler("x", 0.5, degrees=True).as_matrix() @ poses[0][:3, :3]
    solids = site.yard(rng)
    files = write([scanner.scan(solids, pose, rng, 0.8) for pose in poses])
    run = cli("register", *files, "-o", "out", "--poses-only", "--tolerance", "3mm")
    assert run.status == 0 and "s0 by 0.50°, so the frame is that of s1" in run.err
    for own, pose in zip(saved_poses()["stations"], poses):
        assert_allclose(own["matrix"][2][:3], pose[2, :3], rtol=0, atol=1e-4)
    assert "no: it leans by 0.50°" in Path("out/report.html").read_text(encoding="utf-8")
    assert cli("register", *files, "-o", "out", "--poses-only", "--reference", "s0").status == 0
    assert "the frame is not level: it is that of s0, which leans by 0.50°" in first_screen()


def test_a_copy_to_the_byte_is_named(cli, yard):
    files = [*yard[1]][1:3]
    run = cli("register", *files, shutil.copy(files[1], "again.laz"), "-o", "out", "--poses-only")
    assert run.status == 0 and "again is a copy of s2" in run.err


def test_scans_in_feet_are_told_to_give_their_unit(cli, yard):
    files = write([cloudreg.read(path).points / 0.3048 for path in [*yard[1]][:2]])
    run = cli("register", *files, "-o", "out", "--poses-only")
    assert "no target was found" in run.err and "give --unit" in run.err
    run = cli("register", *files, "-o", "out", "--poses-only", "--unit", "ft")
    assert "no target was found" not in run.err and len(saved_poses()["targets"]) >= 4


def test_the_step_of_a_files_floats_is_named_and_counted(cli):
    files = [reference(f"data/misleading/{name}.ply") for name in ("grid32", "station")]
    assert "0.0625 0.5" in cli("info", files[0]).out
    assert cli("register", *files, "-o", "out", "--tolerance", "10mm", "--poses-only").status == 3
    assert "FAIL" in first_screen() and "grid32 to 500 mm" in first_screen()
    own = saved_poses()["stations"][1]
    error = np.array(own["matrix"])[:3, 3] - [612004.13, 5639998.17, 41.6]
    assert np.all(np.abs(error[:2]) < 2 * np.sqrt(np.diag(own["covariance"])[:2]))


def test_rounding_counts_only_where_noise_does_not_spread_it(cli):
    clouds, poses = yard_scans(1)
    sigmas = []
    for step in (0.001, 0.02):
        files = [
            write_las(f"{k}.laz", moved(x, own), step=step)
            for k, (x, own) in enumerate(zip(poses, clouds))
        ]
        sigmas.append(cloudreg.register(files).stations[1].position_sigma)
    assert sigmas[0] < 0.0003 and sigmas[1] > 0.02 / 12**0.5


@pytest.mark.parametrize("options", [(), ("--sigma", "0.005"), ("--sigma", "0.005", "--reject")])
def test_heights_that_are_all_zero_are_named_and_no_point_is_blamed(options, cli):
    lists = [reference(f"data/misleading/{name}.csv") for name in ("local", "no_heights")]
    run = cli("fit", *lists, "--model", "rigid", *options)
    said = (run.out + run.err).lower()
    assert run.status == 3 and "every height in the target is 0" in said and "heights empty" in said
    assert not any(word in said for word in ("suspect, and", "blunder", "rejected"))
    run = cli("adjust", lists[0], "--control", lists[1], "-o", "net", *options[:2])
    assert run.status == 3 and "every height in the control is 0" in run.err


def test_a_flat_plate_may_have_zero_for_its_heights(cli, rng):
    plate = rng.uniform(0, 1, (6, 3)) * [1, 1, 0]
    for degrees in (0, 2, 40):
        seen = rng.normal(Rotation.from_euler("x", degrees, degrees=True).apply(plate), 1e-4)
        assert not geodesy.fit_control(seen, plate, model="rigid").doubts


def test_register_names_control_whose_heights_are_all_zero(cli, yard):
    write_list("c.csv", read_control(yard[0] / "control.csv").points * [1, 1, 0])
    run = cli("register", *yard[1], "-o", "out", "--poses-only", "--control", "c.csv")
    assert run.status == 3 and "every height in it is 0" in run.err


def test_adjust_doubts_a_rejection_that_could_as_well_be_another(rng):
    square = 10 * CUBE[::2] + rng.normal(0, 0.05, (4, 3))
    seen = {name: dict(zip("ABCD", rng.normal(square, 0.001))) for name in ("s1", "s2")}
    control = dict(zip("ABCD", square + np.outer([0, 1, 0, 0], [0, 0, 0.05])))
    assert cloudreg.adjust(seen, control, sigma=0.001, control_sigma=0.001).doubts
