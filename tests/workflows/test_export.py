"""`cloudreg export`, on a room of two storeys through which someone walked."""

import json
import shutil
import subprocess
from pathlib import Path

import laspy
import numpy as np
import pye57
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.spatial import cKDTree

import cloudreg
from cloudreg import workflows
from cloudreg.delivery import spacing
from cloudreg.io import formats
from cloudreg.io.cloud import Source
from cloudreg.io.formats.las import reading
from cloudreg.simulation.sites import scanner, site
from tests.support import UTM, moved, reference, room, write_las, write_poses, yaw_matrix

PERSON = site.Box((0.5, 1.0, 0.9), (0.4, 0.4, 1.8))
POST = site.Box((-1.0, -1.5, 1.5), (0.05, 0.05, 3.0))
UPSTAIRS = np.array([0, 0, 5.0])


@pytest.fixture(scope="module")
def scans():
    """Three stations downstairs, of which the first saw the person, and one upstairs."""
    rng = np.random.default_rng(0)
    poses = [scanner.set_up(x, y, rng) for x, y in ((-2, 0), (2.5, -1), (2, 2), (0, 0))]
    scenes = [[*room(8, 6), POST, *[PERSON] * (k == 0)] for k in range(3)] + [room(4, 4)]
    clouds = [scanner.scan(solids, pose, rng, 0.5) for solids, pose in zip(scenes, poses)]
    poses[3] = yaw_matrix(0, UPSTAIRS) @ poses[3]
    return clouds, [yaw_matrix(0, UTM) @ pose for pose in poses]


@pytest.fixture
def survey(cli, scans):
    """The points in the survey, as `apply` puts them."""
    files = [write_las(f"s{k}.las", points, 6, 1e-4) for k, points in enumerate(scans[0])]
    more = {
        "crs": pyproj.CRS(25832).to_wkt(),
        "grid_scale": {"factor": 0.999, "centre": [*UTM[:2]]},
    }
    write_poses(dict(zip(files, scans[1])), **more)
    return [moved(pose, laspy.read(file).xyz) for file, pose in zip(files, scans[1])]


def exported(name="out.ply", **options):
    """The points and the further attributes."""
    [path] = workflows.export("poses.json", output=name, **options).paths
    parts = list(formats.chunks(Source(path, with_attributes=True)))
    more = {k: np.concatenate([x.attributes[k] for x in parts]) for k in parts[0].attributes}
    return np.concatenate([own.points for own in parts]), more


def cubes(points, side):
    return np.floor(points / side).astype(int) @ [1 << 40, 1 << 20, 1]


def test_each_cube_keeps_one_measured_point_of_the_nearest_station(survey, scans, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", 50_000)
    monkeypatch.setattr(spacing, "_OFFERS_AT_ONCE", 20_000)
    points, more = exported(spacing="5cm", moving="keep")
    every = np.concatenate(survey)
    assert_array_equal(np.sort(cubes(points, 0.05)), np.unique(cubes(every, 0.05)))
    assert cKDTree(every).query(points)[0].max() < 1e-8
    middles = (np.floor(points / 0.05) + 0.5) * 0.05
    ranges = np.array([np.linalg.norm(middles - pose[:3, 3], axis=1) for pose in scans[1]])
    ranges[~np.array([np.isin(cubes(points, 0.05), cubes(own, 0.05)) for own in survey])] = np.inf
    assert_allclose(ranges[more["station"], np.arange(len(points))], ranges.min(0), rtol=1e-3)


def test_what_another_station_saw_through_is_marked_and_dropped_only_if_asked(survey):
    points, more = exported()
    is_person = (np.abs(points - UTM - PERSON.centre) < np.add(PERSON.size, 0.02) / 2).all(1)
    is_person &= (more["station"] == 0) & (points[:, 2] > UTM[2] + 0.01)
    assert len(points) == sum(map(len, survey))
    assert more["moving"][is_person].mean() > 0.9 and more["moving"][~is_person].mean() < 1e-4
    assert_array_equal(exported(moving="drop")[0], points[more["moving"] == 0])
    alone = exported(station="s0")[1]["moving"]
    assert_array_equal(alone, more["moving"][more["station"] == 0])
    workflows.export("poses.json", output="out.laz")
    las = laspy.read("out.laz")
    assert_array_equal(las.withheld, more["moving"])
    assert set(las.classification[more["moving"] == 1]) == {7}


def test_a_result_that_does_not_say_where_the_scanners_stood_gives_the_same_marks(survey):
    expected, saved = exported()[1]["moving"], json.loads(Path("poses.json").read_text())
    for station in saved["stations"]:
        del station["viewpoint"]
    Path("poses.json").write_text(json.dumps(saved))
    assert_array_equal(exported()[1]["moving"], expected)


def test_crop_range_and_stations_choose_and_the_grid_scale_goes_back(survey, scans):
    box = np.array([[-9, -1, -9], [9, 9, 2]]) + UTM
    points, _ = exported(crop=box.ravel(), max_range="4m", station=["s1"], moving="keep")
    inside = ((survey[1] >= box[0]) & (survey[1] <= box[1])).all(1)
    inside &= np.linalg.norm(survey[1] - scans[1][1][:3, 3], axis=1) <= 4
    assert_allclose(points, survey[1][inside], rtol=0, atol=1e-8)
    on_grid, _ = exported(on_grid=True, station="s1", moving="keep")
    assert_allclose(on_grid - UTM, (survey[1] - UTM) * [0.999, 0.999, 1], rtol=0, atol=1e-8)


@pytest.mark.parametrize("suffix", ["laz", "ply", "pcd", "e57"])
def test_every_attribute_comes_along(suffix, survey):
    points, more = exported(f"out.{suffix}", moving="keep", station="s3")
    given, long = laspy.read("s3.las"), "a_name_of_thirty_two_characters_"
    assert_allclose(points, survey[3], rtol=0, atol=1e-5)
    assert_array_equal(more["timeStamp" if suffix == "e57" else "gps_time"], given.gps_time)
    assert_array_equal(more["classification"], given.classification)
    assert_array_equal(more[long], given[long])
    assert_array_equal(cloudreg.read(f"out.{suffix}").intensity, given.intensity)


def test_a_structured_e57_has_the_names_and_poses(survey, scans):
    workflows.export("poses.json", output="out.e57", structured=True)
    with pye57.E57("out.e57") as file:
        for k, pose in enumerate(scans[1]):
            header = file.get_header(k)
            assert header["name"].value() == f"s{k}" and header.point_count == len(survey[k])
            assert_allclose(header.rotation_matrix, pose[:3, :3], atol=1e-12)
            assert_allclose(header.translation, pose[:3, 3], rtol=0, atol=1e-8)
    assert_allclose(cloudreg.read("out.e57").points, np.concatenate(survey), rtol=0, atol=1e-5)


def test_a_structured_e57_keeps_grids_and_images(cli):
    rows = "\n".join("0 0 0 0.5" if k == 4 else f"{k + 1} 2 {k % 3} 0.5" for k in range(6))
    eye = "\n".join(" ".join(map(str, row)) for row in np.eye(4, dtype=int))
    Path("grid.ptx").write_text(f"2\n3\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n{eye}\n{rows}\n")
    given = next(x for x in sorted(reference("data/formats/e57").glob("*.e57")) if has_images(x))
    poses = write_poses({"grid.ptx": yaw_matrix(20, UTM), shutil.copy(given, "a.e57"): np.eye(4)})
    workflows.export(poses, output="out.e57", structured=True)
    with pye57.E57("out.e57") as file, pye57.E57("a.e57") as old:
        grid = file.read_scan_raw(0)
        assert (grid["columnIndex"] * 3 + grid["rowIndex"]).tolist() == [0, 1, 2, 3, 5]
        assert file.get_header(1).point_fields == old.get_header(0).point_fields
        assert file.root["images2D"][0]["associatedData3DGuid"].value() == file.get_header(1).guid


def has_images(path):
    try:
        return formats.describe(path)["images"] != "0" and len(cloudreg.read(path).points) > 0
    except cloudreg.CloudregError:
        return False


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_gdal_puts_each_storeys_walls_within_a_pixel(suffix, survey):
    if not shutil.which("gdal_translate"):
        pytest.skip("GDAL is not on PATH; conda-forge's libpdal-core brings it")
    workflows.export("poses.json", output=f"plan.{suffix}", spacing="2cm")
    for name, half in ((f"plan-1.{suffix}", [4, 3]), (f"plan-2.{suffix}", [2, 2])):
        subprocess.run(["gdal_translate", "-q", "-of", "XYZ", name, "seen.xyz"], check=True)
        pixels = np.loadtxt("seen.xyz")
        walls = pixels[pixels[:, 2] == 2, :2] - UTM[:2]
        assert_allclose([-walls.min(0), walls.max(0)], [half] * 2, atol=0.02)
        assert b"25832" in subprocess.run(["gdalinfo", name], capture_output=True).stdout


def test_a_plan_shows_what_moved_in_a_colour_of_its_own(survey):
    def colours(moving):
        workflows.export("poses.json", output="p.png", slice=UTM[2] + np.r_[1, 1.4], moving=moving)
        return np.bincount(np.ravel(Image.open("p.png")), minlength=3)

    marked, dropped, kept = map(colours, ("mark", "drop", "keep"))
    assert marked[1] > 20 and dropped[1] == kept[1] == 0
    assert dropped[2] == marked[2] == kept[2] - marked[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-o s0.las", "s0.las: is an input"),
        ("-o mine.laz", "mine.laz: exists"),
        ("-o mine.png", "mine.pgw: exists"),
        ("-o out.txt", "the suffix of what is exported"),
        ("-o out.laz --station s9", "s9 is no station; choose from s0"),
        ("-o out.laz --spacing wide", "--spacing must be a positive length"),
        ("-o out.laz --moving hide", "--moving must be one of"),
        ("-o out.laz --crop 0 0 0 1 1 1 --moving keep", "no point is left"),
        ("-o out.laz --slice 0 1", "--slice is for a plan"),
        ("-o out.png --slice -9 -8 --moving keep", "no point lies at the plan's heights"),
        ("-o out.laz --structured", "its suffix must be .e57"),
        ("-o out.e57 --structured --spacing 1cm", "keeps each scan whole"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(arguments, words, survey, cli):
    for name in ("mine.laz", "mine.pgw"):
        Path(name).write_text("the user's own")
    before = sorted(Path().rglob("*"))
    run = cli("export", "poses.json", *arguments.split())
    assert run.status == 2 and words in run.err and sorted(Path().rglob("*")) == before


def test_a_scan_that_has_changed_is_refused(survey, cli):
    write_las("s2.las", survey[2])
    run = cli("export", "poses.json", "-o", "out.laz")
    assert run.status == 2 and "the scan of s2, s2.las, is not found or has changed" in run.err
    assert cli("export", "poses.json", "-o", "out.laz", "--station", "s1").status == 0


def test_cubes_that_lie_a_power_of_two_apart_keep_a_point_each(cli):
    offsets = np.vstack([np.zeros(3), *(np.eye(3) * 2.0**bits for bits in range(10, 25))])
    points = np.tile(offsets + 0.5, (2, 1)) * 0.001
    write_poses({write_las("far.las", points, 6, 1e-4): np.eye(4)})
    assert len(exported(spacing="1mm", moving="keep")[0]) == len(offsets)


def test_a_thing_is_marked_whole_though_another_station_saw_through_only_part_of_it(cli, rng):
    lamp, screen = site.Box((0, 2, 1.5), (1.0, 0.1, 0.6)), site.Box((2, 0, 1.5), (2.0, 0.1, 3))
    poses = [yaw_matrix(0, place) for place in ((-1, 0.5, 1.5), (2, -2, 1.5))]
    scenes = [*room(8, 6), screen, lamp], [*room(8, 6), screen]
    clouds = [scanner.scan(solids, pose, rng, 0.3) for solids, pose in zip(scenes, poses)]
    write_poses({write_las(f"s{k}.las", clouds[k], 6, 1e-4): poses[k] for k in range(2)})
    points, more = exported(station="s0")
    is_lamp = (np.abs(points - lamp.centre) < np.add(lamp.size, 0.02) / 2).all(1)
    is_hidden = is_lamp & (points[:, 0] > 0.1)  # the screen's edge is in line with x = 0
    assert more["moving"][is_hidden].mean() > 0.9 and more["moving"][~is_lamp].mean() < 1e-3
