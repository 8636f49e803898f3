"""Files that other programs wrote, with the answers of their manifest."""

import json

import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io.formats import write_moved
from tests.support import UTM, assert_moved_las, moved, reference, yaw_matrix


@pytest.mark.parametrize("kind", ["las", "ply"])
def test_they_read_right_move_whole_and_are_refused_when_cut(kind, tmp_path):
    folder, matrix = reference("data/formats"), yaw_matrix(30, UTM)
    entries = json.loads((folder / "manifest.json").read_text())["files"]
    entries = [entry for entry in entries if entry["file"].startswith(kind)]
    assert len(entries) > 5
    for entry in entries:
        path = folder / entry["file"]
        points, out = cloudreg.read(path).points, tmp_path / path.name
        assert len(points) == entry["expected"]["valid"], path
        if len(points):
            assert_allclose(points.mean(0), entry["expected"]["mean"], rtol=1e-7, atol=1e-7)
        write_moved(path, out, matrix)
        if kind == "las":
            assert_moved_las(path, out, matrix)
        else:
            assert_allclose(cloudreg.read(out).points, moved(matrix, points), atol=1e-8, rtol=0)
        out.write_bytes(path.read_bytes()[: entry["bytes"] // 2])
        with pytest.raises(cloudreg.CloudregError, match=path.name):
            cloudreg.read(out)
