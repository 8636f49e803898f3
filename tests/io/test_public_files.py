"""Files that other programs wrote, with the answers of their manifest."""

import json
from pathlib import Path

import laspy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.io.formats.e57 import nodes
from tests.support import UTM, assert_moved_las, moved, reference, yaw_matrix

IN_DEGREES = ("epsg_4326.las", "simple1_4.las")


def e57_contents(path):
    """Every value of the tree but the poses, and the bytes of every table and blob."""

    def walk(node):
        if isinstance(node, nodes.CONTAINERS):
            return {
                own.elementName(): walk(own)
                for own in nodes.children(node)
                if own.elementName() != "pose"
            }
        if hasattr(node, "prototype"):
            return [
                {k: v.tobytes() for k, v in run.items()}
                for run in nodes.runs(image, node, list(nodes.fields_of(node)))
            ]
        return (
            bytes(node.read_buffer())
            if hasattr(node, "byteCount")
            else getattr(node, "value", None) and node.value()
        )

    with nodes.opened(Path(path)) as image:
        return {"images2D": {}} | walk(image.root())


@pytest.mark.parametrize("kind", ["las", "ply", "pcd", "e57", "pts", "ptx", "xyz"])
def test_they_read_right_move_whole_and_are_refused_when_cut(kind, cli):
    folder, matrix = reference("data/formats"), yaw_matrix(30, UTM)
    entries = [
        e
        for e in json.loads((folder / "manifest.json").read_text())["files"]
        if e["file"].startswith(kind)
    ]
    assert entries
    np.savetxt("rigid.txt", matrix)
    np.savetxt("scaled.txt", scaled := matrix @ np.diag([2, 2, 2, 1]))
    for entry in entries:
        path, expected = folder / entry["file"], entry["expected"]
        cloud, out = cloudreg.read(path), Path(path.name)
        if kind == "las" and (withheld := np.array(laspy.read(path).withheld, bool)).any():
            kept = laspy.read(path).xyz[~withheld]  # the manifest counts them
            expected = {
                "valid": len(kept),
                "min": kept.min(0),
                "max": kept.max(0),
                "mean": kept.mean(0),
            }
        assert len(cloud.points) == expected["valid"], path
        for name in ("min", "max", "mean") if len(cloud.points) else ():
            assert_allclose(getattr(cloud.points, name)(0), expected[name], rtol=1e-7, atol=1e-7)
        run = cli("apply", "rigid.txt", path, out)
        if path.name in IN_DEGREES:
            assert run.status == 2 and "degrees" in run.err and not out.exists()
            continue
        assert run.status == 0, run.err
        if kind == "las":
            assert_moved_las(path, out, matrix)
        elif kind == "e57":
            assert e57_contents(out) == e57_contents(path), path
        for name, own in () if kind == "las" else (("rigid.txt", matrix), ("scaled.txt", scaled)):
            assert cli("apply", name, path, out).status == 0
            again = cloudreg.read(out)
            assert_allclose(
                again.points, moved(own, cloud.points), atol=1e-7, rtol=0, err_msg=path.name
            )
            assert again.dropped == cloud.dropped and np.array_equal(again.colors, cloud.colors)
            if cloud.normals is not None:
                assert_allclose(again.normals, cloud.normals @ matrix[:3, :3].T, rtol=0, atol=1e-6)
        if kind != "xyz":
            out.write_bytes(path.read_bytes()[: entry["bytes"] // 2])
            run = cli("apply", "rigid.txt", out, f"cut{path.suffix}")
            assert run.status == 2 and path.name in run.err and not list(Path().glob(".*.*")), path
            assert not Path(f"cut{path.suffix}").exists()
