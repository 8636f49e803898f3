import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg.io import converting
from cloudreg.io.cloud import Source
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from tests.support import UTM, moved, write_las, yaw_matrix


@pytest.mark.parametrize("suffix", [".laz", ".LAS", ".ply"])
def test_each_point_keeps_its_place_colour_and_station(suffix, tmp_path, rng):
    coloured = laspy.read(write_las(tmp_path / "a.las", rng.normal(0, 20, (50, 3)) + UTM))
    coloured.header.add_crs(pyproj.CRS(32632))
    coloured.write(tmp_path / "a.las")
    ply.write_points(tmp_path / "b.ply", np.vstack([rng.normal(0, 20, (30, 3)), [np.nan] * 3]))
    matrix, out = yaw_matrix(40, UTM), tmp_path / f"all{suffix}"
    parts = (
        converting.Part(0, Source(tmp_path / "a.las"), Motion(np.eye(4))),
        converting.Part(7, Source(tmp_path / "b.ply"), Motion(matrix)),
    )
    converting.write(out, parts, SystemChoice(), numbered=True)

    a, b, merged = (
        cloudreg.read(path) for path in (parts[0].source.path, parts[1].source.path, out)
    )
    assert_allclose(merged.points, np.vstack([a.points, moved(matrix, b.points)]), 0, 5e-5)
    assert_allclose(merged.colors, np.vstack([a.colors, np.zeros((30, 3))]), rtol=0, atol=1e-9)
    if suffix == ".ply":
        body = out.read_bytes().split(b"end_header\n")[1]
        stations = np.frombuffer(body, "3<f8,<f4,<i4,3u1")["f2"]
    else:
        stations = laspy.read(out).point_source_id
        assert laspy.read(out).header.parse_crs().to_epsg() == 32632
    assert_array_equal(stations, [0] * 50 + [7] * 30)
