"""PDAL opens what is written, with no warning."""

import json
import shutil
import subprocess
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from cloudreg import workflows
from tests.support import UTM, moved, write_las, write_poses, yaw_matrix

POINTS = np.random.default_rng(0).uniform(1, 40, (300, 3)).round(3)
MATRIX = yaw_matrix(30, UTM)
# Text has no fixed layout, so PDAL is told the reader, and for XYZ the columns.
READERS = {
    "xyz": ["--reader", "readers.text", "--readers.text.header=X Y Z"],
    "tsv": ["--reader", "readers.text"],
}


@pytest.fixture
def pdal(cli):
    if not (program := shutil.which("pdal")):
        pytest.skip("PDAL is not on PATH; conda-forge has libpdal-core and libpdal-e57")
    np.savetxt("m.txt", MATRIX)

    def run(*arguments):
        done = subprocess.run([program, *arguments], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


def source_for(suffix):
    """A file of another format, with colours and intensity."""
    write_las("in.las", POINTS)
    if suffix not in ("las", "laz"):
        return "in.las"
    return workflows.apply("+proj=helmert +x=0", "in.las", "in.e57").path


@pytest.mark.parametrize(
    "suffix", ["las", "laz", "ply", "e57", "pcd", "ptx", "pts", "xyz", "csv", "txt", "tsv"]
)
def test_new_and_moved_files_have_the_same_coordinates(suffix, pdal):
    workflows.apply("m.txt", source_for(suffix), f"new.{suffix}")
    workflows.apply("+proj=helmert +x=7 +z=2", f"new.{suffix}", f"moved.{suffix}")
    for name, shift in (("new", 0), ("moved", [7, 0, 2])):
        as_text = "--writers.text.order=X,Y,Z", "--writers.text.precision=6"
        pdal("translate", f"{name}.{suffix}", "seen.csv", *as_text, *READERS.get(suffix, []))
        seen = np.loadtxt("seen.csv", delimiter=",", skiprows=1, usecols=range(3))
        assert_allclose(seen, moved(MATRIX, POINTS) + shift, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["a.las", "a.laz", "a.ply", "a.pcd", "a.e57", "structured.e57"])
def test_an_exported_cloud_has_its_coordinates(name, pdal):
    write_las("in.las", POINTS)
    workflows.export(write_poses({"in.las": MATRIX}), output=name, structured="structured" in name)
    pdal("translate", name, "seen.csv", "--writers.text.order=X,Y,Z", "--writers.text.precision=6")
    seen = np.loadtxt("seen.csv", delimiter=",", skiprows=1, usecols=range(3))
    assert_allclose(seen, moved(MATRIX, POINTS), rtol=0, atol=1e-4)


@pytest.mark.parametrize("crs", ["EPSG:25832", "EPSG:2263", "EPSG:26915+6360", "EPSG:4978"])
@pytest.mark.parametrize("source", ["in.las", "in.e57"], ids=["LAS 1.2", "new LAS 1.4"])
def test_las_has_the_same_system_and_unit(crs, source, pdal):
    source_for("laz")
    workflows.apply("m.txt", source, "out.laz", crs=crs)
    found = json.loads(pdal("info", "--metadata", "out.laz"))["metadata"]["srs"]["compoundwkt"]
    theirs, wanted = pyproj.CRS(found), pyproj.CRS(crs)
    for own, other in zip(
        theirs.sub_crs_list or [theirs], wanted.sub_crs_list or [wanted], strict=True
    ):
        assert own.to_epsg() == other.to_epsg()
        assert own.axis_info[0].unit_name == other.axis_info[0].unit_name
    assert laspy.read(Path("out.laz")).header.point_count == len(POINTS)
