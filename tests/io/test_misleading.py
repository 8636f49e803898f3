"""Files that are easily misread, and conversions that could lose a unit or the scanner's place."""

from pathlib import Path

import laspy
import numpy as np
import pye57
import pyproj
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import CloudregError, workflows
from cloudreg.io import formats
from cloudreg.io.formats.e57 import new as e57
from cloudreg.io.systems import System
from cloudreg.io.text.point_list import read_point_list
from tests.support import (
    moved,
    reference,
    saved_poses,
    write_las,
    yard_scans,
    yaw_matrix,
)

US_FOOT, STILL = 1200 / 3937, "+proj=helmert +x=0"
POINTS = np.random.default_rng(0).uniform(-5, 5, (3000, 3))
IN_FEET = POINTS + np.array([6.5e6, 1.85e6, 100])


@pytest.fixture(autouse=True)
def empty_folder(cli):
    """The fixture `cli` changes into one."""


def in_system(name, points, crs):
    las = laspy.read(write_las(name, points, 6))
    las.header.add_crs(pyproj.CRS(crs))
    las.write(name)
    return name


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


@pytest.mark.parametrize("count", [1000, 2999])
def test_an_e57_scan_that_declares_too_few_points_is_refused(count):
    workflows.apply(STILL, write_las("in.las", POINTS), "in.e57")
    data = Path("in.e57").read_bytes()
    pages = [data[at : at + 1024] for at in range(0, len(data), 1024)]
    text = b"".join(page[:1020] for page in pages).replace(b'Count="3000"', b'Count="%d"' % count)
    new = (text[1020 * k :][:1020] for k in range(len(pages)))
    Path("low.e57").write_bytes(
        b"".join(
            x if x[:1020] == own else own + crc32c(own).to_bytes(4) for x, own in zip(pages, new)
        )
    )
    for use in (cloudreg.read, lambda path: workflows.apply(STILL, path, "out.e57")):
        with pytest.raises(
            CloudregError, match=f"low.e57: .* declares {count} points, but there are 3000"
        ):
            use("low.e57")


@pytest.mark.parametrize("suffix", ["ptx", "e57", "pcd"])
def test_a_new_file_has_the_scanner_where_it_stood(suffix):
    pose = yaw_matrix(40, (100, 200, 10))
    np.savetxt("pose.txt", pose)
    workflows.apply("pose.txt", write_las("in.laz", POINTS), out := Path(f"out.{suffix}"))
    assert_allclose(formats.viewpoints(out), [pose[:3, 3]], rtol=0, atol=1e-9)
    assert_allclose(cloudreg.read(out).points, moved(pose, laspy.read("in.laz").xyz), 0, 1e-9)


@pytest.mark.parametrize("points", [IN_FEET, np.vstack([POINTS, np.zeros(3)])])
def test_a_ptx_file_says_so_if_the_scanners_place_is_not_known_and_loses_no_point(points):
    np.savetxt("in.xyz", points)
    assert "no single place" in " ".join(workflows.apply(STILL, "in.xyz", "out.ptx").notes)
    assert_allclose(cloudreg.read("out.ptx").points, points, rtol=0, atol=1e-8)


def test_e57_is_written_and_read_in_metres():
    notes = workflows.apply(STILL, in_system("in.las", IN_FEET, 2229), "out.e57").notes
    with pye57.E57("out.e57") as image:
        found = image.read_scan_raw(0)["cartesianZ"]
    assert_allclose(found, IN_FEET[:, 2] * US_FOOT, rtol=0, atol=0.001)
    assert "converted from usft" in " ".join(notes)
    to_degrees = pyproj.Transformer.from_crs(formats.system(Path("out.e57")).crs, 4269)
    expected = pyproj.Transformer.from_crs(2229, 4269).transform(*IN_FEET[:, :2].T)
    assert_allclose(
        to_degrees.transform(*cloudreg.read("out.e57").points[:, :2].T), expected, 0, 1e-8
    )
    workflows.apply(STILL, "out.e57", "back.las", crs="EPSG:2229")
    assert_allclose(laspy.read("back.las").xyz, IN_FEET, rtol=0, atol=0.001)


@pytest.mark.parametrize("unit", [1, US_FOOT])
def test_an_e57_file_with_a_system_in_feet_lands_in_its_place(unit, monkeypatch):
    """Other programs write metres under it, and version 0.1.0 wrote feet."""
    pieces = [(0, cloudreg.Cloud(IN_FEET * US_FOOT / unit))]
    with monkeypatch.context() as patch:
        patch.setattr(System, "in_metres", property(lambda self: self))
        e57.write_new(
            Path("in.e57"), pieces, e57.Extent(3000, IN_FEET[:2]), System("", pyproj.CRS(2229))
        )
    for out in ("out.las", "out.e57"):
        workflows.apply(STILL, "in.e57", out)
        metres = formats.system(Path(out)).metres
        assert_allclose(cloudreg.read(out).points * metres, IN_FEET * US_FOOT, rtol=0, atol=0.001)


def test_a_survey_in_feet_is_merged_into_e57_in_metres_and_an_e57_station_stays_in_them(cli):
    clouds, poses = yard_scans(2, 2, 1.6)
    write_las("s1.laz", clouds[0] / 0.3048)
    workflows.apply(STILL, write_las("metres.laz", clouds[1]), "s2.e57")
    run = cli("register", "s1.laz", "s2.e57", "-o", "out", "--unit", "ft", "--merge", "all.e57")
    assert run.status == 0 and saved_poses()["unit"] == "ft"
    expected = moved(np.linalg.solve(poses[0], poses[1]), clouds[1])
    for found in (cloudreg.read("out/s2.e57"), cloudreg.read("all.e57", scan=1)):
        assert np.median(np.abs(found.points - expected)) < 0.002


@pytest.mark.parametrize("code", [5515, 5516, 6247, 9895])
@pytest.mark.parametrize("point_format", [3, 6])
def test_a_system_that_the_first_wkt_cannot_express_is_written(code, point_format):
    workflows.apply(STILL, write_las("in.las", POINTS, point_format), "out.las", crs=f"EPSG:{code}")
    assert laspy.read("out.las").header.parse_crs().to_epsg() == code


@pytest.mark.parametrize("name", ["normals", "colour_normals"])
def test_normals_in_a_pts_file_are_turned(name):
    path = reference(f"data/misleading/{name}.pts")
    workflows.apply(reference("data/misleading/turn.txt"), path, "out.pts")
    cloud = cloudreg.read("out.pts")
    assert_allclose(cloud.normals, [[0, 1, 0]] * 200, atol=1e-12)
    assert (
        cloud.colors is None
        if name == "normals"
        else np.allclose(cloud.colors * 255, [200, 100, 50])
    )


@pytest.mark.parametrize(
    "cells", ["200 100 50 0.37", "0.37 200 100 50", "0.37 200 100 50 0 0.6 0.8"]
)
@pytest.mark.parametrize(("count", "ending"), [("2\n", "\n"), ("2\n", "\r"), ("", "\n")])
def test_a_fraction_in_a_pts_file_is_no_colour(cells, count, ending):
    Path("in.pts").write_text(f"{count}1.5 2 3 {cells}\n4 5 7 {cells}\n", newline=ending)
    cloud = cloudreg.read("in.pts")
    assert_allclose(np.c_[cloud.colors * 255, cloud.intensity], [[200, 100, 50, 0.37]] * 2)


@pytest.mark.parametrize(
    ("name", "cause"), [("far", "within 0.5 only"), ("points", "holds points")]
)
def test_gltf_that_would_be_misread_is_refused_with_the_cause(name, cause):
    with pytest.raises(CloudregError, match=f"{name}.gltf: .*{cause}"):
        cloudreg.read(reference(f"data/misleading/{name}.gltf"))


@pytest.mark.parametrize("out", ["out.csv", "out.xlsx"])
@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [("sx [mm],sy [mm],sz [mm]", "1,2,5", [2, 10, 4]), ("sxy,sz", "0.001,0.005", [10, 10, 2])],
)
def test_standard_deviations_turn_and_scale_with_their_points(columns, cells, expected, out):
    Path("in.csv").write_text(f"id,x,y,z,{columns}\nA,1,2,3,{cells}")
    np.savetxt("tilt.txt", [[2, 0, 0, 0], [0, 0, -2, 0], [0, 2, 0, 0]])
    workflows.apply("tilt.txt", "in.csv", out)
    assert_allclose(read_point_list(Path(out)).sigmas * 1000, [expected])
