"""Units, coordinate systems, directions and numbers keep their meaning when a file is moved."""

import struct
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct
from numpy.testing import assert_allclose
from pye57 import libe57
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import CloudregError, workflows
from cloudreg.io.formats.e57 import nodes
from cloudreg.io.text.point_list import read_point_list
from tests.support import moved, reference, write_las, yaw_matrix

POINTS = np.random.default_rng(0).uniform(1, 90, (200, 3)).round(3)
US_FOOT = 1200 / 3937
TILT = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])


@pytest.fixture(autouse=True)
def folder(cli):
    np.savetxt("tilt.txt", TILT)
    np.savetxt("turn.txt", yaw_matrix(90) @ np.diag([2, 2, 2, 1]))
    np.savetxt("nudge.txt", yaw_matrix(0, (1, 0, 0)))


def with_keys(name, keys, points=POINTS):
    las, record = laspy.read(write_las(name, points)), GeoKeyDirectoryVlr()
    record.geo_keys = [GeoKeyEntryStruct(id=k, count=1, value_offset=v) for k, v in keys.items()]
    record.geo_keys_header.number_of_keys = len(keys)
    las.vlrs.append(record)
    las.write(name)
    return name


def keys_of(name):
    [record] = laspy.read(name).vlrs.get("GeoKeyDirectoryVlr")
    return {key.id: key.value_offset for key in record.geo_keys}


@pytest.mark.parametrize("stated_by", ["wkt", "keys"])
def test_heights_in_feet_are_tilted_in_one_unit(stated_by, cli):
    in_feet = POINTS / [1, 1, US_FOOT]
    if stated_by == "keys":
        with_keys("in.las", {1024: 1, 3072: 26915, 4096: 5703, 4099: 9003}, in_feet)
    else:
        las = laspy.read(write_las("in.las", in_feet, 6))
        las.header.add_crs(pyproj.CRS("EPSG:26915+6360"))
        las.write("in.las")
    assert "metre in plan, US survey foot in height" in cli("info", "in.las").out
    assert_allclose(cloudreg.read("in.las").points, in_feet, rtol=0, atol=5e-4)
    for crs, stretch in (("keep", US_FOOT), ("none", 1), ("EPSG:26915+5703", 1)):
        workflows.apply("tilt.txt", "in.las", "out.las", crs=crs)
        found = laspy.read("out.las").xyz * [1, 1, stretch]
        assert_allclose(found, moved(TILT, POINTS), rtol=0, atol=0.001)
    for out in ("out.e57", "out.ply"):
        assert "moved in metre" in " ".join(workflows.apply("tilt.txt", "in.las", out).notes)
        assert_allclose(cloudreg.read(out).points, moved(TILT, POINTS), rtol=0, atol=0.001)
    raised = workflows.apply("+proj=helmert +z=10", "in.las", "out.las")
    assert "shifted in those units" in raised.notes[-1]
    assert_allclose(laspy.read("out.las").z, in_feet[:, 2] + 10, rtol=0, atol=0.001)


def test_a_list_with_heights_in_feet():
    Path("in.csv").write_text("x [m],y [m],z [ft]\n1,2,10\n4,5,20")
    assert_allclose(read_point_list(Path("in.csv")).points[:, 2], [3.048, 6.096])
    workflows.apply("tilt.txt", "in.csv", "out.csv")
    found = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert_allclose(found[0], [1, -3.048, 2 / 0.3048])


def test_a_system_is_converted_with_its_unit_or_dropped_with_a_word(cli):
    own = with_keys("own.las", {1024: 1, 2048: 4258, 3072: 32767, 3076: 9001})
    assert "not carried" in (note := workflows.apply("nudge.txt", own, "own.e57").notes[-1])
    assert "coordinate system" in note and "none" in cli("info", "own.e57").out

    workflows.apply("nudge.txt", with_keys("ft.las", {1024: 1, 3072: 26910, 3076: 9003}), "ft.e57")
    workflows.apply("nudge.txt", "ft.e57", "back.las")
    header = laspy.read("back.las").header
    to_metres = pyproj.Transformer.from_crs(header.parse_crs(), 26910)
    in_feet, back = (laspy.read(name).xyz for name in ("ft.las", "back.las"))
    expected = moved(np.loadtxt("nudge.txt"), in_feet) * US_FOOT + [1, 0, 0]
    assert_allclose(np.transpose(to_metres.transform(*back.T)), expected, rtol=0, atol=1e-3)
    assert header.global_encoding.wkt


@pytest.mark.parametrize(
    ("crs", "keys"),
    [
        ("EPSG:4978", {1024: 3, 2048: 4978, 2052: 9001}),
        ("EPSG:2263+6360", {1024: 1, 3072: 2263, 3076: 9003, 4096: 6360, 4099: 9003}),
    ],
)
def test_las_1_2_gets_the_right_keys(crs, keys):
    workflows.apply("nudge.txt", write_las("in.las", POINTS), "out.las", crs=crs)
    assert keys_of("out.las") == keys
    with pytest.raises(CloudregError, match="has heights alone"):
        workflows.apply("nudge.txt", "in.las", "other.las", crs="EPSG:5703")


def test_scaled_normals_turn_and_their_limits_are_true(rng):
    normals, names = Rotation.random(200, rng=rng).apply([0.6, 0, 0.8]), ["nx", "ny", "nz"]
    las = laspy.LasData(laspy.LasHeader(version="1.4", point_format=1))
    las.add_extra_dims(
        [laspy.ExtraBytesParams(x, "u2", scales=[1e-4], offsets=[-1]) for x in names]
    )
    las.xyz = POINTS
    las.nx, las.ny, las.nz = np.abs(normals).T
    las.write("in.las")
    assert_allclose(cloudreg.read("in.las").normals, np.abs(normals), atol=1e-4)
    workflows.apply("turn.txt", "in.las", "out.las")
    assert struct.unpack_from("<I", Path("out.las").read_bytes(), 107) == (200,)
    workflows.apply("nudge.txt", "out.las", "out.ply")
    workflows.apply("nudge.txt", "out.ply", "new.las")
    for name in ("out.las", "new.las"):
        found = cloudreg.read(name).normals
        assert_allclose(found, moved(yaw_matrix(90), np.abs(normals)), atol=2e-4)
        [record] = laspy.read(name).vlrs.get("ExtraBytesVlr")
        limits = [(own.min[0], own.max[0]) for own in record.extra_bytes_structs]
        assert_allclose(limits, np.c_[found.min(0), found.max(0)], atol=1e-6)


def test_splats_turn_and_scale_and_what_cannot_is_named():
    names = ["x", "y", "z", *(f"scale_{k}" for k in range(3)), *(f"rot_{k}" for k in range(4))]
    names += ["f_rest_0", "f_rest_1", "vx", "vy", "vz", "index", "opacity"]
    header = "".join(f"property float {name}\n" for name in names)
    rows = "1 2 3 -1 -2 -3 1 0 0 0" + " 5" * 7 + "\n" + "1 2 3 0 0 0 0 2 0 0" + " 5" * 7
    Path("in.ply").write_text(
        f"ply\nformat ascii 1.0\nelement vertex 2\n{header}end_header\n{rows}\n"
    )
    [note] = workflows.apply("turn.txt", "in.ply", "out.ply").notes[:1]
    assert note.startswith("not turned") and note.endswith(": f_rest_*, vx, vy, vz")
    found, half = np.loadtxt(Path("out.ply").read_text().splitlines()[-2:]), 0.5**0.5
    assert_allclose(found[0, 3:6], np.log(2) + np.array([-1, -2, -3]), atol=1e-6)
    assert_allclose(found[:, 6:10], [[half, 0, 0, half], [0, 2 * half, 2 * half, 0]], atol=1e-6)


def test_an_e57_file_whose_limits_exclude_zero_is_moved():
    path = reference("data/ordinary/bounded.e57")
    for transform in ("tilt.txt", "turn.txt"):
        workflows.apply(transform, path, "out.e57")
        expected = moved(np.loadtxt(transform), cloudreg.read(path).points)
        assert_allclose(cloudreg.read("out.e57").points, expected, rtol=0, atol=1e-8)


def test_new_files_have_what_other_programs_look_for():
    las = laspy.read(write_las("in.las", POINTS))
    las.intensity = np.linspace(0, 65535, 200)
    las.write("in.las")
    workflows.apply("tilt.txt", "in.las", "out.e57")
    with nodes.opened(Path("out.e57")) as image:
        box = nodes.child(libe57.StructureNode(image.root()["data3D"].get(0)), "cartesianBounds")
        assert nodes.value(box, "yMinimum", 0) == pytest.approx(POINTS[:, 1].min())  # as scanned
    assert "-2048 to 2047" in workflows.apply("tilt.txt", "in.las", "out.pts").notes[0]
    assert np.loadtxt("out.pts", skiprows=1)[[0, -1], 3].tolist() == [-2048, 2047]
    assert "plain LAZ" in workflows.apply("tilt.txt", "in.las", "out.copc.laz").notes[-1]


@pytest.mark.parametrize(
    ("separator", "cells"),
    [
        (",", ['"500,013.4893"', '"5,400,000"', '"1,250"']),
        (";", ["500.013,4893", "5.400.000", "1.250"]),
        (";", ["500 013,4893", "5\u00a0400\u00a0000,0", "1\u202f250"]),
        ("\t", ["500'013.4893", "5\u2019400\u2019000", "1250"]),
    ],
)
@pytest.mark.parametrize("header", ["id,x,y,z\n", ""])
def test_grouped_digits_are_read_where_one_reading_is_possible(separator, cells, header):
    cells = [cells[0], *(cells[1:] if header else cells[:1] * 2)]
    expected = [[500013.4893, *([5.4e6, 1250] if header else [500013.4893] * 2)]]
    text = header.replace(",", separator) + separator.join(["P1", *cells])
    Path("in.csv").write_text(text, encoding="utf-8")
    assert read_point_list(Path("in.csv")).points.tolist() == expected
    workflows.apply("nudge.txt", "in.csv", "out.csv")
    assert_allclose(cloudreg.read("out.csv").points - expected, [[1, 0, 0]], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "row", ['"500,013",2,3', '"500,013.5","1,5",3', '"500,013.5","500.013,5",3', '"50,01.5",2,3']
)
def test_digits_that_may_be_grouped_or_not_are_refused(row):
    Path("in.csv").write_text(f"x,y,z\n{row}")
    with pytest.raises(CloudregError, match=r"in\.csv"):
        read_point_list(Path("in.csv"))


@pytest.mark.parametrize("cell", ["5,00,013.4893", "\uff11\uff12\uff0e\uff15"])
def test_other_ways_to_write_digits_get_the_usual_message(cell):
    Path("in.csv").write_text(f"id\tx\ty\tz\nA\t1\t2\t3\nB\t{cell}\t2\t3", encoding="utf-8")
    with pytest.raises(CloudregError, match=r"in\.csv: line 3: .* is not a plain number"):
        read_point_list(Path("in.csv"))


def test_other_spellings_that_have_one_reading():
    rows = [
        '"Pillar\r\nnorth",12.5,3.25-,1,a',
        'P2,1,2,3,3" bolt',
        'P3,4,5,6,"x"',
    ]
    Path("in.csv").write_bytes("\r\n".join(["```csv", "id,x,y,z,note", *rows, "```"]).encode())
    listed = read_point_list(Path("in.csv"))
    assert listed.ids == ["Pillar north", "P2", "P3"]
    assert listed.points.tolist() == [[12.5, -3.25, 1], [1, 2, 3], [4, 5, 6]]
