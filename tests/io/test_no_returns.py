"""Beams with no return, however a file marks them, and counts that disagree with the data."""

import struct
from pathlib import Path

import laspy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import Cloud, CloudregError, workflows
from cloudreg.io import formats
from cloudreg.io.cloud import Extent, bounds
from cloudreg.io.formats.las import reading
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.text import runs
from tests.support import UTM, moved, write_las, yaw_matrix

POINTS = np.random.default_rng(0).uniform(-9, 9, (200, 3)).round(3)
MATRIX = yaw_matrix(30, UTM)


@pytest.fixture(autouse=True)
def folder(cli):
    np.savetxt("m.txt", MATRIX)
    np.savetxt("scaled.txt", MATRIX @ np.diag([2, 2, 2, 1]))


def write(name, points):
    extent = Extent(len(points), bounds([points]))
    formats.module_for(Path(name)).write_new(Path(name), [(0, Cloud(points))], extent, None)
    return name


@pytest.mark.parametrize("suffix", ["e57", "ply", "pcd", "las", "laz", "xyz", "csv", "pts"])
@pytest.mark.parametrize("transform", ["m.txt", "scaled.txt"])
def test_a_heap_of_zeros_is_no_points_and_stays_so(suffix, transform, cli):
    name = write(f"in.{suffix}", np.insert(POINTS, np.arange(0, 200, 4), 0, axis=0))
    cloud = cloudreg.read(name)
    assert (len(cloud.points), cloud.dropped) == (200, 50)
    assert "50 (missing" in cli("info", name).out
    for out, dropped in (
        (f"out.{suffix}", 50),
        ("other.ply" if suffix != "ply" else "other.laz", 0),
    ):
        workflows.apply(transform, name, out)
        cloud = cloudreg.read(out)
        assert cloud.dropped == dropped
        assert_allclose(cloud.points, moved(np.loadtxt(transform), POINTS), rtol=0, atol=1e-4)


@pytest.mark.parametrize("suffix", ["e57", "ply", "pcd", "las", "xyz"])
def test_one_point_at_the_origin_is_real(suffix):
    points = np.vstack([POINTS, np.zeros(3)])
    workflows.apply("m.txt", write(f"in.{suffix}", points), f"out.{suffix}")
    assert_allclose(cloudreg.read(f"out.{suffix}").points, moved(MATRIX, points), rtol=0, atol=1e-4)


def test_a_heap_is_one_even_if_no_run_holds_two_of_it(monkeypatch):
    monkeypatch.setattr("cloudreg.io.formats.xyz.RUN_LINES", 50)
    assert runs.RUN_LINES > 200
    assert cloudreg.read(write("in.xyz", np.insert(POINTS, [10, 80, 150], 0, axis=0))).dropped == 3


def test_the_zeros_of_a_mesh_and_of_named_points_are_real():
    Path("list.csv").write_text("id,x,y,z\nA,0,0,0\nB,0,0,0\nC,0,0,0\nD,1,2,3")
    header = "ply\nformat ascii 1.0\nelement vertex 4\n" + "".join(
        f"property float {a}\n" for a in "xyz"
    )
    faces = "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    Path("mesh.ply").write_text(header + faces + "0 0 0\n" * 3 + "1 2 3\n3 0 1 3\n")
    assert [len(cloudreg.read(name).points) for name in ("list.csv", "mesh.ply")] == [4, 4]


def test_huge_markers_are_kept_in_their_format_and_cost_las_no_digit():
    largest = np.finfo("f4").max
    ply.write_points(Path("in.ply"), np.vstack([POINTS, np.full((10, 3), largest)]))
    assert "10 beams with no return" in workflows.apply("m.txt", "in.ply", "out.ply").notes[0]
    assert (np.frombuffer(Path("out.ply").read_bytes()[-240:]) == largest).all()
    assert "10 invalid points" in workflows.apply("m.txt", "in.ply", "out.las").notes[-1]
    assert_allclose(laspy.read("out.las").xyz, moved(MATRIX, POINTS), rtol=0, atol=1e-4)


def test_no_step_is_made_coarser_than_the_data(rng):
    wide = rng.uniform(0, 1e7, (50, 3))
    with pytest.raises(CloudregError, match="can hold only by rounding"):
        workflows.apply("m.txt", write("fine.ply", wide), "out.las")
    assert not Path("out.las").exists()
    workflows.apply("m.txt", write("coarse.ply", wide.round(2)), "out.las")
    assert laspy.read("out.las").header.scales.max() <= 0.01


@pytest.mark.parametrize("point_format", [1, 6])
def test_withheld_points_are_not_read_but_are_kept(point_format):
    las = laspy.read(write_las("in.las", POINTS, point_format))
    las.withheld = np.arange(200) < 30
    las.write("in.las")
    assert_allclose(cloudreg.read("in.las").points, POINTS[30:], rtol=0, atol=1e-9)
    workflows.apply("m.txt", "in.las", "out.las")
    assert np.array_equal(laspy.read("out.las").withheld, las.withheld)


@pytest.mark.parametrize("name", ["in.las", "in.laz"])
@pytest.mark.parametrize("point_format", [3, 6])
@pytest.mark.parametrize(
    ("count", "stated"), [(200, 0), (200, 120), (60_000, 50_000), (60_000, 900)]
)
def test_a_count_that_is_too_low_is_refused(name, point_format, count, stated, rng):
    data = bytearray(
        Path(write_las(name, rng.uniform(1, 9, (count, 3)), point_format)).read_bytes()
    )
    assert len(cloudreg.read(name).points) == count
    struct.pack_into(*(("<I", data, 107) if point_format < 6 else ("<Q", data, 247)), stated)
    Path(name).write_bytes(data)
    holds = count if name == "in.las" else ""
    for job in (lambda: cloudreg.read(name), lambda: workflows.apply("m.txt", name, "out.las")):
        with pytest.raises(
            CloudregError, match=f"declares {stated} points, but the file holds {holds}"
        ):
            job()


@pytest.mark.parametrize("error", [MemoryError, SystemExit, KeyboardInterrupt])
def test_a_lack_of_memory_or_being_stopped_is_no_truncated_file(error, monkeypatch):
    def fail(*_):
        raise error

    write_las("in.laz", POINTS)
    monkeypatch.setattr(reading.laspy.LasReader, "read_points", fail)
    with pytest.raises(error):
        cloudreg.read("in.laz")
