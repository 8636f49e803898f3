"""`cloudreg apply`: every kind of transform, between every format."""

import json
from pathlib import Path

import laspy
import numpy as np
import openpyxl
import pyproj
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io import converting, formats
from cloudreg.io.cloud import Cloud, Extent, Source, bounds
from cloudreg.io.formats.las import moving
from cloudreg.io.motion import Motion
from cloudreg.io.saved import results
from cloudreg.io.saved.transforms import transform_fields
from cloudreg.io.systems import SystemChoice
from cloudreg.io.text.point_list import read_point_list
from tests.support import (
    UTM,
    assert_moved_las,
    moved,
    open3d_or_skip,
    write_las,
    yard_scans,
    yaw_matrix,
)

SUFFIXES = [
    ".LAS",
    ".laz",
    ".ply",
    ".pcd",
    ".e57",
    ".ptx",
    ".pts",
    ".csv",
    ".xyz",
    ".xyzn",
    ".xyzrgb",
]
MATRIX = yaw_matrix(30, UTM)


def sample(path, count=50):
    rng = np.random.default_rng(0)
    points, normals = rng.normal(size=(2, count, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cloud = Cloud(
        points,
        rng.integers(0, 256, (count, 3)) / 255,
        normals,
        0,
        rng.integers(0, 999, count) * 1.0,
    )
    extent = Extent(count, bounds([points]), True, True, (0, 999))
    formats.module_for(Path(path)).write_new(Path(path), [(0, cloud)], extent, None)
    return cloud


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_cloud_goes_into_each_format_and_is_bent_there_and_back(suffix, cli):
    cloud = sample("in.ply")
    np.savetxt("m.txt", MATRIX)
    run = cli("apply", "m.txt", "in.ply", f"a{suffix}")
    first = cloudreg.read(f"a{suffix}")
    assert_allclose(first.points, moved(MATRIX, cloud.points), atol=1e-6, rtol=0)
    for name, word, expected in (
        ("colors", "colours", cloud.colors),
        ("normals", "normals", cloud.normals @ MATRIX[:3, :3].T),
    ):
        assert (
            word in run.err
            if getattr(first, name) is None
            else np.allclose(getattr(first, name), expected, atol=1e-6)
        )

    bend = cloudreg.Conformal(UTM, np.array([0.01, 0, 0.02]), 2.0, np.eye(3)[[1, 2, 0]], UTM + 5)
    Path("t.json").write_text(
        results.transform_text({"model": "conformal"} | transform_fields(bend))
    )
    assert cli("apply", "t.json", f"a{suffix}", f"b{suffix}").status == 0
    second = cloudreg.read(f"b{suffix}")
    assert_allclose(second.points, bend.apply(first.points), atol=1e-6, rtol=0)
    if first.normals is not None:
        assert_allclose(
            second.normals,
            np.einsum("nij,nj->ni", bend.local_rotation(first.points), first.normals),
            rtol=0,
            atol=1e-6,
        )
    assert cli("apply", "t.json", f"b{suffix}", "back.ply", "--inverse").status == 0
    assert_allclose(cloudreg.read("back.ply").points, first.points, atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    "given",
    [
        "0 -1 0 1\n1 0 0 2\n0 0 1 3\n0 0 0 1",
        "\ufeff# a comment\r\n0,0;-1;0;1,0\r\n1;0;0;2\r\n0;0;1;3\r\n",
        "[[0, -1, 0, 1],\n [1, 0, 0, 2],\n [0, 0, 1, 3],\n [0, 0, 0, 1]]",
        "+proj=helmert +x=1 +y=2 +z=3 +rz=324000 +convention=position_vector +exact",
        json.dumps(
            results.POSES
            | {
                "stations": [
                    {
                        "name": "s",
                        "file": "a.csv",
                        "placed": True,
                        "matrix": yaw_matrix(90, (1, 2, 3)).tolist(),
                    }
                ]
            }
        ),
    ],
)
def test_every_form_of_a_quarter_turn_moves_a_point_alike(given, cli):
    Path("a.csv").write_bytes(b"id,x,y,z,note\r\n007,1,0,0,=A1\r\nplan,1,0,,\r\n")
    Path("t").write_text(given, encoding="utf-8")
    assert cli("apply", given if given[0] == "+" else "t", "a.csv", "b.csv").status == 0
    listed = read_point_list(Path("b.csv"))
    assert_allclose(listed.points, [[1, 3, 3], [1, 3, np.nan]], rtol=0, atol=1e-12)
    assert listed.ids == ["007", "plan"] and b",=A1\r\n" in Path("b.csv").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("turned.txt a.las b.las", "transposed"),
        ("m.txt a.las a.las", "is an input"),
        ("m.txt a.las b.doc", "unknown format"),
        ("m.txt a.las b.las --crs EPSG:4326", "degrees"),
        ("m.txt a.las b.las --station s", "--station"),
        ("m.txt lonlat.xyz b.xyz", "degrees"),
        ("tilt.txt plan.csv b.csv", "line 2 lacks a coordinate"),
    ],
)
def test_bad_input_writes_nothing(arguments, message, cli, rng):
    for name, matrix in (("m", MATRIX), ("turned", MATRIX.T), ("tilt", np.eye(4)[[1, 2, 0, 3]])):
        np.savetxt(f"{name}.txt", matrix)
    np.savetxt("lonlat.xyz", rng.normal([8.5, 47.3, 400], [0.001, 0.001, 5], (20, 3)))
    Path("plan.csv").write_text("id,x,y,z\nA,1,2,\n")
    write_las("a.las", rng.normal(size=(9, 3)))
    before = set(Path().iterdir())
    run = cli("apply", *arguments.split())
    assert run.status == 2 and message in run.err and set(Path().iterdir()) == before


def test_the_system_is_kept_replaced_or_dropped(cli, rng):
    np.savetxt("m.txt", MATRIX)
    write_las("a.las", rng.normal(size=(9, 3)))
    assert "set" in cli("apply", "m.txt", "a.las", "b.laz", "--crs", "EPSG:25832").err
    for name, options, code in (
        ("c.las", [], None),
        ("c.las", ["--crs", "keep"], 25832),
        ("c.e57", ["--crs", "keep"], 25832),
    ):
        assert ("kept" if code else "dropped") in cli("apply", "m.txt", "b.laz", name, *options).err
        own = formats.system(Path(name))
        assert (own and own.crs.to_epsg()) == code
    assert laspy.read("b.laz").header.parse_crs() == pyproj.CRS(25832)


@pytest.mark.parametrize("reach", [0.0, 1e9])
def test_a_large_las_file_whose_header_misleads_is_moved_right(reach, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(moving, "CHUNK", 10)
    path = write_las(tmp_path / "a.las", rng.normal(UTM, 10, (50, 3)))
    data = path.read_bytes()
    path.write_bytes(data[:179] + np.tile([reach, -reach], 3).tobytes() + data[227:])
    formats.write_moved(path, tmp_path / "b.las", yaw_matrix(90))
    assert_moved_las(path, tmp_path / "b.las", yaw_matrix(90))


def test_a_workbook_keeps_its_ids_as_text(cli):
    Path("a.csv").write_text("id,x,y,z\n007,1,0,0\n=1+1,0,1,0\n")
    for source, out in (("a.csv", "b.xlsx"), ("b.xlsx", "c.csv")):
        assert cli("apply", "+proj=helmert +z=1", source, out).status == 0
    cells = openpyxl.load_workbook("b.xlsx").active["A"]
    assert [(c.value, c.data_type) for c in cells[1:]] == [("007", "s"), ("=1+1", "s")]
    listed = read_point_list(Path("c.csv"))
    assert (
        listed.ids == ["007", "=1+1"]
        and (listed.points[:, 2] == 2).all()
        and "'=1+1" in Path("c.csv").read_text()
    )


@pytest.mark.parametrize("options", [{}, {"write_ascii": True}, {"compressed": True}])
def test_open3d_and_we_read_each_others_pcd(options, tmp_path):
    open3d, cloud = open3d_or_skip(), sample(tmp_path / "ours.pcd")
    open3d.io.write_point_cloud(str(tmp_path / "theirs.pcd"), cloud.to_open3d(), **options)
    formats.write_moved(tmp_path / "theirs.pcd", tmp_path / "moved.pcd", yaw_matrix(360))
    read = [
        Cloud.from_open3d(open3d.io.read_point_cloud(str(tmp_path / name)))
        for name in ("ours.pcd", "moved.pcd")
    ]
    for other in (*read, cloudreg.read(tmp_path / "theirs.pcd")):
        for name in ("points", "colors", "normals"):
            assert_allclose(getattr(other, name), getattr(cloud, name), rtol=0, atol=1e-6)
    assert (
        "tensor reader"
        in formats.write_moved(tmp_path / "theirs.pcd", tmp_path / "far.pcd", MATRIX)[0]
    )
    far = open3d.t.io.read_point_cloud(str(tmp_path / "far.pcd")).point.positions.numpy()
    assert_allclose(far, moved(MATRIX, cloud.points), atol=1e-6, rtol=0)


def test_meshes_keep_their_faces(cli):
    open3d = open3d_or_skip()
    box = open3d.geometry.TriangleMesh.create_box().compute_vertex_normals()
    for name, shift in (("a.obj", 5e6), ("a.stl", 1)):
        open3d.io.write_triangle_mesh(name, box)
        assert cli("apply", f"+proj=helmert +y={shift}", name, f"b{name}").status == 0
        assert len(open3d.io.read_triangle_mesh(f"b{name}").triangles) == 12
    assert_allclose(
        cloudreg.read("ba.obj").points,
        np.asarray(box.vertices) + np.array([0, 5e6, 0]),
        rtol=0,
        atol=0,
    )
    assert_allclose(open3d.io.read_triangle_mesh("ba.stl").get_min_bound(), [0, 1, 0])


def test_a_file_of_several_scans_is_several_stations(cli):
    clouds, poses = yard_scans(2)
    for index, points in enumerate(clouds):
        write_las(f"s{index}.laz", points)
    parts = [converting.Part(k, Source(Path(f"s{k}.laz")), Motion(np.eye(4))) for k in range(2)]
    converting.write(Path("own.e57"), parts, SystemChoice(), numbered=True)
    rough = {0: MATRIX @ poses[0], 1: MATRIX @ poses[1] @ yaw_matrix(1, (0.2, 0, 0))}
    formats.write_moved(
        Path("own.e57"), Path("site.e57"), Motion.by_scan({k: Motion(x) for k, x in rough.items()})
    )
    assert cli("register", "site.e57", "-o", "out").status == 0
    saved = json.loads(Path("out/poses.json").read_text())
    assert [(s["name"], s["scan"]) for s in saved["stations"]] == [("site.0", 0), ("site.1", 1)]
    assert cli("apply", "out/poses.json", "site.e57", "again.e57").status == 0
    for name in ("out/site.e57", "again.e57"):
        assert_allclose(
            cloudreg.read(name, scan=1).points,
            moved(MATRIX @ poses[1], clouds[1]),
            atol=0.005,
            rtol=0,
        )
