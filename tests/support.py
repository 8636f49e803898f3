"""Planted answers, independent solvers, and the way to the reference data."""

import hashlib
import html
import importlib.util
import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import laspy
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cloudreg import CloudregError, Similarity
from cloudreg.io import open3d_bridge
from cloudreg.simulation.sites import scanner, site

ROOT = Path(__file__).resolve().parents[1]
RELEASED = ROOT / "tests/released/0.1.0"
REFERENCE = Path(os.environ.get("CLOUDREG_REFERENCE", ROOT.parent / "shared"))
UTM = np.array([500_000.0, 5_400_000.0, 300.0])
CUBE = np.array([[x, y, z] for x in (-1.0, 1) for y in (-1, 1) for z in (-1, 1)])
SQUARE = CUBE[::2] * [1, 1, 0]
MODELS = ["similarity", "rigid", "levelled", "levelled-scale", "translation"]


def reference(name):
    path = REFERENCE / name
    if not path.exists():
        pytest.skip(f"the reference data are not at {REFERENCE}; they are not part of the project")
    return path


def open3d_or_skip():
    try:
        return open3d_bridge.load()
    except CloudregError as error:
        pytest.skip(str(error))


def pair_cases():
    """The module that makes pair cases from the reference scans, and judges answers."""
    spec = importlib.util.spec_from_file_location("cases", reference("tools/cases.py"))
    module = sys.modules["cases"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def planted(rng, count, model="similarity"):
    vectors = Rotation.from_quat(rng.normal(size=(count, 4))).as_rotvec()
    mask = [1, 1, 1] if model in MODELS[:2] else [0, 0, model != "translation"]
    scale = rng.uniform(0.5, 2, count) if model in MODELS[::3] else np.ones(count)
    rotation = Rotation.from_rotvec(vectors * mask).as_matrix()
    return Similarity(scale, rotation, rng.normal(0, 10, (count, 3)))


def yaw_matrix(degrees, shift=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def moved(matrix, points):
    return np.einsum("ij,nj->ni", np.asarray(matrix)[:3, :3], points) + np.asarray(matrix)[:3, 3]


def scans_of(solids, places, seed=0, step=0.8):
    """Simulated scans, each in its scanner's frame, and their true poses."""
    rng = np.random.default_rng(seed)
    poses = [scanner.set_up(x, y, rng) for x, y in places]
    return [scanner.scan(solids, pose, rng, step) for pose in poses], poses


def with_errors(points, errors, faces):
    """True points as a scanner with these errors, in metres and seconds, would record them."""
    offset, (collimation, trunnion, index) = errors[0], np.radians(np.divide(errors[1:], 3600))
    (x, y, z), length = np.moveaxis(points, -1, 0), np.linalg.norm(points, axis=-1)
    up, face = np.arcsin(z / length), np.where(y > 0, -1, 1) if faces == 2 else 1
    turn = np.arctan2(y, x) + face * (collimation / np.cos(up) + trunnion * np.tan(up))
    up = up + face * index
    rays = np.cos(up) * np.cos(turn), np.cos(up) * np.sin(turn), np.sin(up)
    return np.stack(rays, -1) * (length + offset)[..., None]


def yard_scans(seed, count=2, step=0.8):
    places = [(-3, -0.4), (3, 0.5), (0.5, 4.5), (0, -4)][:count]
    return scans_of(site.yard(np.random.default_rng(seed)), places, seed, step)


def room(length, width, middle=(0, 0), wall=1.0):
    """Floor, ceiling and four walls."""
    size = np.array([length, width, 3.0])
    steps = [(sign * axis * (size + wall) / 2, axis) for axis in np.eye(3) for sign in (-1, 1)]
    return [
        site.Box(tuple(step + np.array([*middle, 1.5])), tuple(np.where(axis, wall, size + wall)))
        for step, axis in steps
    ]


def lapack_fit(x, y, weights=None):
    """Scale, rotation and translation by Umeyama's formulas."""
    w = np.ones(x.shape[:-1]) if weights is None else weights
    w = (w / w.sum(-1, keepdims=True))[..., None]
    mx, my = (w * x).sum(-2, keepdims=True), (w * y).sum(-2, keepdims=True)
    u, values, vt = np.linalg.svd((w * (y - my)).mT @ (x - mx))
    signs = np.ones_like(values)
    signs[..., 2] = np.sign(np.linalg.det(u @ vt))
    rotation = u * signs[..., None, :] @ vt
    scale = (values * signs).sum(-1) / (w * (x - mx) ** 2).sum((-2, -1))
    return Similarity(scale, rotation, (my - scale[..., None, None] * mx @ rotation.mT)[..., 0, :])


def central_differences(function, arguments, step=1e-6):
    """The Jacobian by each argument, shaped as `jax.jacfwd` gives it."""
    jacobians = []
    for place, argument in enumerate(arguments):
        columns = []
        for nudge in np.eye(argument.size).reshape(-1, *argument.shape) * step:
            ends = [
                np.asarray(function(*arguments[:place], moved, *arguments[place + 1 :]))
                for moved in (argument + nudge, argument - nudge)
            ]
            columns.append((ends[0] - ends[1]) / (2 * step))
        jacobians.append(np.stack(columns, -1).reshape(*columns[0].shape, *argument.shape))
    return jacobians


def write_list(name, points, stations=()):
    rows = [f"T{k},{x},{y},{z}" for k, (x, y, z) in enumerate(points.reshape(-1, 3))]
    if stations:
        rows = [
            f"{station},T{k},{x},{y},{z}"
            for station, seen in zip(stations, points)
            for k, (x, y, z) in enumerate(seen)
        ]
    Path(name).write_text("\n".join(["station," * bool(stations) + "id,x,y,z", *rows]))
    return name


def write_las(path, points, point_format=3, step=0.001):
    """With random attributes, a scaled extra dimension of a long name, and an unknown record."""
    rng, extra = np.random.default_rng(1), "a_name_of_thirty_two_characters_"
    header = laspy.LasHeader(point_format=point_format)
    header.scales, header.offsets = np.full(3, step), np.round(points.mean(0), -4)
    header.add_extra_dim(laspy.ExtraBytesParams(extra, "i2", scales=[0.5], offsets=[3]))
    header.vlrs.append(laspy.VLR("somebody", 7, "private", b"\1\2\3"))
    las = laspy.LasData(header)
    las.x, las.y, las.z = points.T
    for name in {"intensity", "classification", "gps_time", "red", extra}:
        if name in las.point_format.dimension_names:
            las[name] = rng.integers(3, 30, len(points))
    las.write(path)
    return path


def assert_moved_las(path, out, matrix):
    """`out` is `path` under `matrix` within half a step, and alike in every other field."""
    before, after = laspy.read(path), laspy.read(out)
    assert np.all(abs(after.xyz - moved(matrix, before.xyz)) <= after.header.scales / 2 + 2e-9)
    assert after.points.array.dtype == before.points.array.dtype
    for name in set(before.points.array.dtype.names) - {"X", "Y", "Z", "x_t", "y_t", "z_t"}:
        assert after.points.array[name].tobytes() == before.points.array[name].tobytes(), name


def write_yard(folder, count=3):
    """Small stations s1.laz, s2.laz and so on. Returns their points and their true poses."""
    clouds, poses = yard_scans(2, count, 1.6)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, cloud in enumerate(clouds, 1):
        write_las(Path(folder, f"s{number}.laz"), cloud)
    return clouds, poses


def write_poses(matrices, **keys):
    """A `poses.json` that places these files, each scanned from its origin."""
    stations = [
        {"name": Path(file).stem, "file": str(file), "placed": True, "matrix": matrix.tolist()}
        | {"sha256": hashlib.sha256(Path(file).read_bytes()).hexdigest(), "viewpoint": [0, 0, 0]}
        for file, matrix in matrices.items()
    ]
    saved = {"format": "cloudreg-poses", "version": 1, "stations": stations} | keys
    Path("poses.json").write_text(json.dumps(saved))
    return "poses.json"


def contents(folder):
    """The bytes of each file in a folder, but for what cloudreg keeps for itself."""
    paths = (path for path in Path(folder).rglob("*") if ".cloudreg" not in path.parts)
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in paths if x.is_file()}


def saved_poses(folder="out"):
    return json.loads(Path(folder, "poses.json").read_text())


def first_screen(folder="out"):
    """The words of a report's verdict."""
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    header = re.search(r'<header id="verdict".*?</header>', page, re.DOTALL)[0]
    return html.unescape(" ".join(re.sub("<[^>]*>", " ", header).split()))


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


CORRIDOR_SPHERES = np.array(
    [
        [2.2, -1.4, 0.6], [3.3, 0.3, 1.9], [2.8, 1.5, 1.1],
        [8.7, -1.2, 1.7], [9.6, 0.2, 0.5], [8.4, 1.6, 2.1],
        [-2.9, -0.9, 1.0], [14.8, 1.1, 0.9],
    ]
)  # fmt: skip


@cache
def corridor_scans(spheres=range(8), knocked=None, periodic=False):
    """Three stations in a bare corridor, and their poses. Only its spheres fix the chainage.

    The sphere that is `knocked` moves 20 mm along it before the last scan.
    """
    rng, clouds = np.random.default_rng(0), []
    poses = [scanner.set_up(x, y, rng) for x, y in ((0, 0.2), (6, -0.3), (12, 0.1))]
    for number, pose in enumerate(poses):
        centres = CORRIDOR_SPHERES.copy()
        if periodic:
            centres[3:6] = centres[:3] + np.array([6, 0, 0])
        if knocked is not None and number == 2:
            centres[knocked, 0] += 0.02
        stands = [x for k in spheres for x in site.sphere_target(*centres[k], diameter=0.2)]
        clouds.append(scanner.scan(room(400, 5) + stands, pose, rng, 0.4))
    return clouds, poses


@contextmanager
def cluster():
    """A client of a scheduler with two worker processes, all on loopback."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local, **quiet) as own,
        Client(own) as client,
    ):
        yield client
