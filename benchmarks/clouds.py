"""`icp` on real scans, beside loops over Open3D and small_gicp. Normals and trees count for all.

All run point-to-plane ICP from the same starts. The peers get a `max_distance` that was chosen for
each task, and cloudreg gets no option.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import small_gicp
from scipy.spatial.transform import Rotation

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg import Similarity
from cloudreg.io import open3d_bridge
from cloudreg.timing.timing import alternate
from cloudreg_kernels.core.batching import cores

BATCH, NEIGHBOURS = 1000, 10


class Task(NamedTuple):
    name: str
    sources: np.ndarray  # (b, n, 3), each off its place by the inverse of `truth`
    targets: np.ndarray  # (b, m, 3), or (1, m, 3) if they share it
    truth: Similarity
    max_distance: float
    right_within: float  # the RMS distance of the source's points from their true places


def displaced(
    clouds: np.ndarray, degrees: float, length: float, rng: np.random.Generator
) -> tuple[np.ndarray, Similarity]:
    """Each turned about its centroid and shifted, by up to so much; and what takes it back."""
    axes, ways = rng.normal(size=(2, len(clouds), 3))
    axes, ways = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (axes, ways))
    turns, shifts = rng.uniform(0.3, 1, (2, len(clouds), 1))
    rotation, centre = Rotation.from_rotvec(axes * turns * degrees, True), clouds.mean(1)
    shift = centre - rotation.apply(centre) + ways * shifts * length
    away = Similarity(np.ones(len(clouds)), rotation.as_matrix(), shift)
    return away.apply(clouds), away.inverse()


def tasks(cases: Any, folder: Path, seed: int) -> Iterator[Task]:
    rng = np.random.default_rng(seed)
    bunny = [cases.move(x.pose, x.points) for x in cases.load(folder / "scans/bunny", seed)]
    drawn = np.stack([rng.choice(bunny[k % len(bunny)], 1280, False) for k in range(BATCH)])
    sources, truth = displaced(drawn[:, :256], 15, 0.01, rng)
    model = rng.choice(np.concatenate(bunny), (1, 4096), False)
    yield Task("1,000 of 256 points on one of 4,096", sources, model, truth, 0.02, 0.002)
    yield Task("The same, each on its own 1,024", sources, drawn[:, 256:], truth, 0.02, 0.002)
    room = [cases.move(x.pose, x.points) for x in cases.load(folder / "scans/room", seed)]
    source, target = (rng.choice(points, (1, 100_000), False) for points in room)
    source, truth = displaced(source, 3, 0.1, rng)
    yield Task("One pair of 100,000", source, target, truth, 0.1, 0.05)


def with_cloudreg(task: Task) -> np.ndarray:
    found = cloudreg.icp(task.sources, task.targets)
    return np.where((found.status == 0)[:, None, None], found.transform.matrix, np.nan)


def in_a_loop(task: Task, prepared: Callable[..., Any], solve: Callable[..., Any]) -> np.ndarray:
    targets = [prepared(points) for points in task.targets]
    return np.array([solve(x, targets[k % len(targets)]) for k, x in enumerate(task.sources)])


def with_open3d(task: Task) -> np.ndarray:
    open3d = open3d_bridge.load()
    steps = open3d.pipelines.registration

    def cloud(points: np.ndarray) -> Any:
        return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))

    def prepared(points: np.ndarray) -> Any:
        (target := cloud(points)).estimate_normals(open3d.geometry.KDTreeSearchParamKNN(NEIGHBOURS))
        return target

    def solve(source: np.ndarray, target: Any) -> np.ndarray:
        rest = task.max_distance, np.eye(4), steps.TransformationEstimationPointToPlane()
        return steps.registration_icp(cloud(source), target, *rest).transformation

    return in_a_loop(task, prepared, solve)


def with_small_gicp(task: Task, threads: int) -> np.ndarray:
    def prepared(points: np.ndarray) -> tuple[Any, Any]:
        tree = small_gicp.KdTree(target := small_gicp.PointCloud(points), threads)
        small_gicp.estimate_normals(target, tree, NEIGHBOURS, threads)
        return target, tree

    def solve(source: np.ndarray, target: tuple[Any, Any]) -> np.ndarray:
        clouds = target[0], small_gicp.PointCloud(source), target[1]
        options = "PLANE_ICP", task.max_distance, threads
        return small_gicp.align(*clouds, np.eye(4), *options).T_target_source

    return in_a_loop(task, prepared, solve)


def rows(task: Task, repeats: int) -> Iterator[list[str]]:
    calls = {"cloudreg": partial(with_cloudreg, task), "Open3D": partial(with_open3d, task)}
    calls |= {f"small_gicp, threads: {k}": partial(with_small_gicp, task, k) for k in {1, cores()}}
    timings = alternate(calls, repeats)
    for name, timing in timings.items():
        moved = task.sources @ timing.result[:, :3, :3].mT + timing.result[:, None, :3, 3]
        errors = np.sqrt(np.sum((moved - task.truth.apply(task.sources)) ** 2, -1).mean(-1))
        yield [
            name,
            f"{timing.seconds * 1e3:,.0f} ms",
            f"**{timing.seconds / timings['cloudreg'].seconds:.1f}**",
            f"{np.sum(errors < task.right_within):,} of {len(errors):,}",
            f"{np.nanmedian(errors) * 1e3:.2f} mm",
            f"{timing.compiling:.1f} s",
        ]


def run(options: Namespace) -> None:
    if found := reference.load(options, "clouds"):
        for task in tasks(found[0], Path(options.reference, "data"), options.seed):
            header = ["", "Time", "Ratio", "Right", "Median error", "Compiling"]
            table(task.name, header, rows(task, options.repeats))
