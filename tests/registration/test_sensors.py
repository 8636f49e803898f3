"""Clouds that come from no tripod: a lidar on a vehicle, a depth camera, a drawn mesh."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg.simulation.sites import scanner, site
from cloudreg.simulation.sites.demo import pose_error
from tests.support import moved, pair_cases, reference, room, yaw_matrix


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.02), (1, 0.008)])
def test_sixteen_beams_give_the_pose_with_an_honest_precision(seed, noise):
    rng = np.random.default_rng(seed)
    poses = yaw_matrix(0, (0, 0, 1.8)), yaw_matrix(4, (3, 0.3, 1.8))
    street = site.street(rng)
    target, source = (scanner.sweep(street, pose, rng, noise) for pose in poses)
    pair, truth = cloudreg.register_pair(source, target), np.linalg.solve(*poses)
    assert pair.accepted and pose_error(pair.transform.matrix, truth, source)[1] < 0.006
    error = pose_error(pair.transform.matrix, truth, source.mean(0, keepdims=True))[1]
    assert error < 3 * np.sqrt(np.trace(pair.covariance[:3, :3])) < 0.01


@pytest.mark.parametrize(
    ("files", "truth", "cause"),
    [
        ("open_a.laz open_b.laz", yaw_matrix(0, (2, 0, 0)), ""),
        ("trolley_a.ply trolley_b.ply", None, "free, a shift along (1.00, 0.00, 0.00)"),
        ("roof_a.laz roof_b.laz", yaw_matrix(0, (2, 0, 0)), ""),
        ("ring_a.ply ring_b.ply", yaw_matrix(2, (1.5, 0.2, 0)), None),
        ("model.obj room_scan.ply", yaw_matrix(30, (0.5, -0.3, 1.5)), None),
    ],
)
def test_a_misleading_pair_is_placed_right_or_refused_for_its_cause(files, truth, cause):
    target, source = (reference(f"data/misleading/{name}") for name in files.split())
    pair = cloudreg.register_pair(source, target)
    if pair.accepted:
        assert_allclose(pair.transform.matrix, truth, atol=0.01)
    else:
        assert cause in pair.reason


def test_a_depth_camera_s_viewpoint_lets_empty_space_be_checked():
    folder = reference("data/fragments/home")
    pairs = json.loads((folder / "truth.json").read_text())["pairs"]["3DMatch"]
    known = next(own for own in pairs if (own["source"], own["target"]) == ("f05", "f04"))
    clouds = [cloudreg.read(folder / f"{known[end]}.laz").points for end in ("source", "target")]
    shift = np.array([7.0, -20, 3])
    given = cloudreg.register_pair(*(cloudreg.Cloud(x + shift, viewpoint=shift) for x in clouds))
    unknown = cloudreg.register_pair(*(x + shift for x in clouds))
    assert "was not checked" in unknown.reason and "was not checked" not in given.reason
    for pair in (given, unknown):
        matrix = yaw_matrix(0, -shift) @ pair.transform.matrix @ yaw_matrix(0, shift)
        degrees, metres = pair_cases().error(matrix, np.array(known["matrix"]), clouds[0])
        assert pair.accepted and degrees < 3 and metres < 0.1


def test_a_viewpoint_is_read_where_the_file_states_one(tmp_path, rng):
    header = "VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH 1\nHEIGHT 1\n"
    for place, expected in (("1 2 3", [1, 2, 3]), ("0 0 0", None)):
        text = f"{header}VIEWPOINT {place} 1 0 0 0\nPOINTS 1\nDATA ascii\n4 5 6\n"
        (tmp_path / "a.pcd").write_text(text)
        np.testing.assert_equal(cloudreg.read(tmp_path / "a.pcd").viewpoint, expected)
    with pytest.raises(cloudreg.CloudregError, match="source: its viewpoint must be three"):
        points = rng.random((500, 3))
        cloudreg.register_pair(cloudreg.Cloud(points, viewpoint=[1, 2]), points)


BOXES = [((0, 0, 1.5), (9, 6, 3)), ((3, 2, 0.9), (2, 1, 1.8)), ((-2, -2, 0.5), (1.5, 1, 1))]
QUADS = np.array(
    [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
)


def write_mesh(path, binary=False):
    corners = np.mgrid[:2, :2, :2].reshape(3, -1).T - 0.5
    points = np.vstack([middle + corners * size for middle, size in BOXES])
    quads = np.vstack([QUADS + 8 * k for k in range(len(BOXES))])
    if path.suffix == ".obj":
        lines = [f"v {x} {y} {z}" for x, y, z in points]
        lines += ["f " + " ".join(f"{k - len(points)}//1" for k in quad) for quad in quads]
        return path.write_text("\n".join(lines))
    head = f"ply\nformat {'binary_little_endian' if binary else 'ascii'} 1.0\n"
    head += f"element vertex {len(points)}\n" + "".join(f"property double {x}\n" for x in "xyz")
    head += f"element face {len(quads)}\nproperty list int int vertex_indices\nend_header\n"
    parts = points, np.insert(quads, 0, 4, axis=1).astype("<i4")
    text = "".join(" ".join(map(str, row)) + "\n" for part in parts for row in part).encode()
    return path.write_bytes(
        head.encode() + (b"".join(x.tobytes() for x in parts) if binary else text)
    )


@pytest.mark.parametrize(("name", "binary"), [("a.obj", False), ("a.ply", False), ("a.ply", True)])
def test_a_scan_is_placed_on_the_faces_of_a_drawn_room(name, binary, tmp_path, rng):
    write_mesh(tmp_path / name, binary)
    pose = scanner.set_up(0.5, -0.3, rng)
    points = scanner.scan([*room(9, 6), *(site.Box(*own) for own in BOXES[1:])], pose, rng, 0.8)
    pair = cloudreg.register_pair(points, tmp_path / name)
    assert pair.accepted and abs(pair.transform.apply(points) - moved(pose, points)).max() < 0.005


@pytest.mark.parametrize(
    ("face", "cause"), [("f 1 2 9", "lacks; there are 3"), ("f 1 2 x", "line 4")]
)
def test_a_face_that_is_wrong_is_named(face, cause, cli):
    for name in "ab":
        Path(f"{name}.obj").write_text(f"v 0 0 0\nv 1 0 0\nv 0 1 0\n{face}\n")
    run = cli("register", "a.obj", "b.obj", "-o", "out")
    assert run.status == 2 and "a.obj" in run.err and cause in run.err
