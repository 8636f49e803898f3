"""Whether the stated precision is honest: simulated surveys of eight stations, over many seeds."""

from argparse import Namespace

import numpy as np

import cloudreg
from benchmarks.tables import table
from cloudreg.simulation.sites import scanner, site
from cloudreg.simulation.sites.demo import pose_error

SEEDS, GRID = 12, (4, 2)


def errors(seed: int) -> list[list[float]]:
    """For each station but the reference: the true errors and the stated ones."""
    rng = np.random.default_rng(seed)
    solids, places = site.district(rng, *GRID)
    poses = [scanner.set_up(x, y, rng) for x, y in rng.permutation(places)]
    clouds = [scanner.scan(solids, pose, rng) for pose in poses]
    rows = []
    for found, pose, points in zip(cloudreg.register(clouds, reference=0).stations, poses, clouds):
        if found.placed and pose is not poses[0]:
            truth, matrix = np.linalg.solve(poses[0], pose), found.transform.matrix
            shift = pose_error(matrix, truth, points.mean(0, keepdims=True))[1]
            stated = found.rotation_sigma, found.position_sigma
            rows.append([*pose_error(matrix, truth, points), shift, *stated])
    return rows


def run(options: Namespace) -> None:
    rows = np.array([row for seed in range(SEEDS) for row in errors(options.seed + seed)])
    angle, points, shift, stated_angle, stated_shift = rows.T
    ratios = (np.sqrt(np.mean(x**2)) for x in (angle / stated_angle, shift / stated_shift))
    header = ["Sites", "Stations placed", "Largest error", "Error / stated, rotation", "position"]
    placed = f"{len(rows) + SEEDS} of {SEEDS * GRID[0] * GRID[1]}"
    largest = f"{angle.max():.4f}°, {points.max() * 1e3:.2f} mm"
    table("precision", header, [[str(SEEDS), placed, largest, *(f"{r:.2f}" for r in ratios)]])
