import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg.io.formats import write_moved
from tests.support import UTM, moved, open3d_or_skip, yaw_matrix


@pytest.fixture
def cloud(rng):
    return cloudreg.Cloud(
        rng.normal(size=(50, 3)),
        rng.integers(0, 256, (50, 3)) / 255,
        np.eye(3)[rng.integers(0, 3, 50)],
    )


def test_clouds_go_out_and_come_back(cloud):
    open3d = open3d_or_skip()
    legacy = cloud.to_open3d()
    for theirs in (legacy, open3d.t.geometry.PointCloud.from_legacy(legacy, open3d.core.float64)):
        back = cloudreg.Cloud.from_open3d(theirs)
        assert_array_equal(
            [back.points, back.colors, back.normals], [cloud.points, cloud.colors, cloud.normals]
        )


@pytest.mark.parametrize("as_text", [False, True])
def test_each_reads_the_others_ply(as_text, cloud, tmp_path):
    open3d, matrix = open3d_or_skip(), yaw_matrix(30, UTM)
    open3d.io.write_point_cloud(str(tmp_path / "in.ply"), cloud.to_open3d(), write_ascii=as_text)
    ours = cloudreg.read(tmp_path / "in.ply")
    assert_allclose(
        [ours.points, ours.colors, ours.normals],
        [cloud.points, cloud.colors, cloud.normals],
        rtol=0,
        atol=1e-5,
    )
    write_moved(tmp_path / "in.ply", tmp_path / "out.ply", matrix)
    theirs = open3d.io.read_point_cloud(str(tmp_path / "out.ply"))
    assert_allclose(theirs.points, moved(matrix, ours.points), atol=1e-8, rtol=0)
    assert_allclose(theirs.normals, moved(yaw_matrix(30), cloud.normals), rtol=0, atol=1e-9)
    assert_allclose(theirs.colors, cloud.colors)
