"""The whole facade survey, beside two peers that register its 21 pairs.

The peers get a voxel chosen for this site, and end with ICP on a third of it.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import kiss_matcher
import numpy as np
import small_gicp

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg.io import open3d_bridge
from cloudreg.timing.timing import alternate
from cloudreg_kernels.core.batching import cores

VOXEL = 0.3
Matrices = dict[tuple[int, int], np.ndarray | None]  # by target and source


def pairs_of(clouds: list[Any], solve: Callable[[Any, Any], np.ndarray | None]) -> Matrices:
    return {(t, s): solve(clouds[s], clouds[t]) for t, s in combinations(range(len(clouds)), 2)}


def with_cloudreg(clouds: list[np.ndarray]) -> Matrices:
    def between(source: Any, target: Any) -> np.ndarray | None:
        placed = source.placed and target.placed
        return (target.transform.inverse() @ source.transform).matrix if placed else None

    return pairs_of(cloudreg.register(clouds).stations, between)


def with_open3d(clouds: list[np.ndarray]) -> Matrices:
    open3d = open3d_bridge.load()
    steps, near = open3d.pipelines.registration, open3d.geometry.KDTreeSearchParamHybrid
    open3d.utility.random.seed(0)

    def described(points: np.ndarray) -> tuple[Any, Any, Any]:
        cloud = cloudreg.Cloud(points).to_open3d()
        coarse, fine = cloud.voxel_down_sample(VOXEL), cloud.voxel_down_sample(VOXEL / 3)
        coarse.estimate_normals(near(2 * VOXEL, 30))
        coarse.orient_normals_towards_camera_location()
        fine.estimate_normals(near(VOXEL, 30))
        return coarse, steps.compute_fpfh_feature(coarse, near(5 * VOXEL, 100)), fine

    def solve(source: Any, target: Any) -> np.ndarray:
        checks = [
            steps.CorrespondenceCheckerBasedOnEdgeLength(0.9),
            steps.CorrespondenceCheckerBasedOnDistance(1.5 * VOXEL),
        ]
        rough = steps.registration_ransac_based_on_feature_matching(
            *(source[0], target[0], source[1], target[1], True, 1.5 * VOXEL),
            checkers=checks,
            criteria=steps.RANSACConvergenceCriteria(100_000, 0.999),
        )
        planes = steps.TransformationEstimationPointToPlane()
        fine = steps.registration_icp(source[2], target[2], VOXEL, rough.transformation, planes)
        return fine.transformation

    return pairs_of([described(points) for points in clouds], solve)


def with_kiss_matcher(clouds: list[np.ndarray]) -> Matrices:
    def solve(source: Any, target: Any) -> np.ndarray:
        matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(VOXEL))
        found, start = matcher.estimate(source[0], target[0]), np.eye(4)
        start[:3, :3], start[:3, 3] = found.rotation, found.translation
        options = {"max_correspondence_distance": VOXEL, "num_threads": cores()}
        return small_gicp.align(target[1], source[1], target[2], start, **options).T_target_source

    fine = partial(small_gicp.preprocess_points, downsampling_resolution=VOXEL / 3)
    ready = [(points.astype(np.float32), *fine(points, num_threads=cores())) for points in clouds]
    return pairs_of(ready, solve)


def run(options: Namespace) -> None:
    if not (found := reference.load(options, "survey")):
        return
    cases, sites = found
    scans = cases.load(next(site for site in sites if site.name == "facade"), options.seed)
    clouds = [scan.points for scan in scans]
    contestants = {
        "cloudreg": with_cloudreg,
        "Open3D": with_open3d,
        "KISS-Matcher, small_gicp": with_kiss_matcher,
    }
    timings = alternate({k: partial(f, clouds) for k, f in contestants.items()}, options.repeats)

    def row(name: str) -> list[str]:
        timing = timings[name]
        errors = np.array(
            [
                cases.error(matrix, np.linalg.solve(scans[t].pose, scans[s].pose), clouds[s])
                for (t, s), matrix in timing.result.items()
                if matrix is not None
            ]
        )
        right = errors[(errors < (cases.MAX_DEGREES, cases.tolerance(scans))).all(1)]
        return [
            name,
            f"{timing.seconds:.1f} s",
            f"**{timing.seconds / timings['cloudreg'].seconds:.1f}**",
            f"{len(right)} of {len(timing.result)}",
            f"{np.median(right[:, 0]):.3f}°, {np.median(right[:, 1]) * 1e3:.0f} mm",
            f"{timing.first:.1f} s",
        ]

    header = ["", "Time", "Ratio", "Pairs right", "Their median error", "First run"]
    table("the facade survey, from arrays", header, map(row, timings))
