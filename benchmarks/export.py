"""`cloudreg export`: its time beside laspy and Open3D, how it grows, and what it marks as moved."""

import importlib
import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import laspy
import numpy as np

from benchmarks import reference
from benchmarks.processes import COMMAND, measured
from benchmarks.tables import table
from cloudreg import workflows
from cloudreg.io import open3d_bridge
from cloudreg.io.cloud import move
from cloudreg.io.files import checksum
from cloudreg.timing.timing import alternate

SPACING, STEP = 0.01, 0.15
ON_IT, PAST_IT = 0.01, 0.05  # metres
REACH, GRAZING, LOWEST = 70, 0.04, -0.866  # of the simulated scanner: metres, a cosine and a sine


@contextmanager
def surveyed(name: str, seed: int, step: float) -> Iterator[tuple[Path, Any, list[Any]]]:
    """A job's true `poses.json`, its fixed scene, and what passed through each scan."""
    jobs, rng = importlib.import_module("jobs"), np.random.default_rng(seed)
    job, passing = jobs.JOBS[name](rng), []

    def noted(station: int) -> Any:
        passing.append(job.passing(station))
        return passing[-1]

    with TemporaryDirectory() as place:
        jobs.write(replace(job, passing=noted), Path(place), rng, False, step)
        stations = [
            {"name": k, "file": f"{k}.laz", "placed": True, "matrix": x, "viewpoint": [0, 0, 0]}
            for k, x in json.loads(Path(place, "truth.json").read_text())["poses"].items()
        ]
        stations = [own | {"sha256": checksum(Path(place, own["file"]))} for own in stations]
        saved = {"format": "cloudreg-poses", "version": 1, "stations": stations}
        (poses := Path(place, "poses.json")).write_text(json.dumps(saved))
        yield poses, job.scene, passing


def stations_of(poses: Path) -> list[tuple[Path, np.ndarray]]:
    listed = json.loads(poses.read_text())["stations"]
    return [(poses.with_name(own["file"]), np.array(own["matrix"])) for own in listed]


def with_open3d(poses: Path) -> int:
    """It keeps the cubes' centroids and no attribute, and holds the whole job in memory."""
    open3d = open3d_bridge.load()
    points = np.concatenate([move(pose, laspy.read(file).xyz) for file, pose in stations_of(poses)])
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, out = np.full(3, 1e-4), laspy.LasData(header)
    out.xyz = np.asarray(cloud.voxel_down_sample(SPACING).points)
    out.write(poses.with_name("theirs.laz"))
    return len(out.points)


def with_cloudreg(poses: Path, moving: str) -> int:
    [out] = workflows.export(
        poses, output=poses.with_name("ours.laz"), spacing=SPACING, moving=moving
    ).paths
    with laspy.open(out) as reader:
        return reader.header.point_count


def speed(poses: Path, repeats: int) -> Iterator[list[str]]:
    calls = {"cloudreg": partial(with_cloudreg, poses, "mark")}
    calls |= {"`--moving keep`": partial(with_cloudreg, poses, "keep")}
    timings = alternate(calls | {"laspy, Open3D": partial(with_open3d, poses)}, repeats)
    for name, own in timings.items():
        ratio = own.seconds / timings["cloudreg"].seconds
        yield [name, f"{own.seconds:.1f} s", f"**{ratio:.2f}**", f"{own.result:,}"]


def tracer_of(scene: Any) -> Any:
    open3d = open3d_bridge.load()
    tracer = open3d.t.geometry.RaycastingScene()
    for vertices, faces in scene.meshes:
        tracer.add_triangles(vertices.astype("f4"), faces.astype("u4"))
    return tracer


def marks(name: str, poses: Path, scene: Any, passing: list[Any]) -> list[str]:
    """A point has moved if it lies on what passed, and on nothing fixed.

    Another station saw its place if a ray from there goes through it, and would return.
    """
    out = laspy.read(workflows.export(poses, output=poses.with_name("all.las")).paths[0])
    places, fixed = [pose[:3, 3] for _, pose in stations_of(poses)], tracer_of(scene)
    whole, counts = [tracer_of(scene + own) for own in passing], np.zeros((2, 2), int)
    for number, own in enumerate(passing):
        rows = out.points[out.point_source_id == number]
        points, marked = (
            np.float32([rows.x, rows.y, rows.z]).T.copy(),
            np.array(rows.withheld, bool),
        )
        moved = np.zeros(len(points), bool)
        if own.meshes:
            moved = tracer_of(own).compute_distance(points).numpy() < ON_IT
            moved[moved] = fixed.compute_distance(points[moved]).numpy() > ON_IT
        seen = np.zeros(moved.sum(), bool)
        for other in set(range(len(places))) - {number} if moved.any() else ():
            rays = points[moved] - places[other]
            lengths = np.linalg.norm(rays, axis=1)
            both = np.c_[np.broadcast_to(places[other], rays.shape), rays / lengths[:, None]]
            cast = {k: x.numpy() for k, x in whole[other].cast_rays(both.astype("f4")).items()}
            facing = np.abs(np.sum(cast["primitive_normals"] * both[:, 3:], 1))
            returns = (cast["t_hit"] < REACH) & (facing > GRAZING) & (both[:, 5] > LOWEST)
            seen |= returns & (cast["t_hit"] > lengths + PAST_IT)
        counts += [[x.sum(), len(x)] for x in (marked[moved][seen], marked[~moved])]
    return [
        name,
        f"{counts[0, 1]:,}",
        f"{counts[0, 0] / counts[0, 1]:.1%}",
        f"{counts[1, 0] / counts[1, 1]:.3%}",
    ]


def growth(seed: int) -> Iterator[list[str]]:
    for step in (STEP * 10**0.5, STEP):
        with surveyed("offices", seed, step) as (poses, _, _):
            words = "export", poses, "-o", poses.with_name("ours.laz"), "--spacing", SPACING
            measured(COMMAND, *words)  # which fills the cache of kernels
            _, seconds, peak, _ = measured(COMMAND, *words)
            count = sum(len(laspy.read(file)) for file, _ in stations_of(poses))
            yield [f"{count:,}", f"{seconds:.1f} s", f"{peak:.2f} GB"]


def run(options: Namespace) -> None:
    if not reference.load(options, "export"):
        return
    found = []
    for name in ("offices", "carpark"):
        with surveyed(name, options.seed, STEP) as (poses, scene, passing):
            found.append(marks(name, poses, scene, passing))
            if name == "offices":
                table(
                    "export at 1 cm", ["", "Time", "Ratio", "Points"], speed(poses, options.repeats)
                )
    table("what moved", ["Job", "Points that moved", "Marked", "Of the others"], found)
    table("the command", ["Points", "Time", "Peak memory"], growth(options.seed))
