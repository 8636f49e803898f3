"""Simulated networks of stations and targets."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from cloudreg_kernels.core.transforms import Similarity

Layout = tuple[np.ndarray, np.ndarray, np.ndarray]  # stations, targets, and the 12 that each sees
_SPACING = 20.0


def ring(count: int, rng: np.random.Generator) -> Layout:
    """A network in a ring, with four targets for each station, and each target seen three times."""
    angles = 2 * np.pi * (np.arange(4 * count) - 1.5) / (4 * count)
    radius = count * _SPACING / (2 * np.pi)
    circle = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    targets = circle * (radius + rng.uniform(-10, 10, (4 * count, 1))) + _heights(4 * count, rng)
    sees = (4 * np.arange(count)[:, None] + np.arange(-4, 8)) % (4 * count)
    return radius * circle.reshape(count, 4, 3).mean(1), targets, sees


def grid(rows: int, columns: int, rng: np.random.Generator) -> Layout:
    """A network on a grid, with four targets for each station.

    Each station sees the nearest twelve.
    """
    stations = _SPACING * np.indices((rows, columns, 1)).reshape(3, -1).T
    targets = (
        _SPACING / 2 * (np.indices((2 * rows, 2 * columns, 1)).reshape(3, -1).T - [0.5, 0.5, 0])
    )
    targets += rng.uniform(-3, 3, targets.shape) * [1, 1, 0] + _heights(len(targets), rng)
    return stations, targets, cKDTree(targets[:, :2]).query(stations[:, :2], 12)[1]


def observed(
    stations: np.ndarray,
    targets: np.ndarray,
    sees: np.ndarray,
    sigma: float,
    rng: np.random.Generator,
) -> tuple[dict[str, dict[str, np.ndarray]], Similarity]:
    """What levelled stations of any heading measure, as `adjust` takes it, and their true poses."""
    headings = Rotation.from_rotvec(rng.uniform(-np.pi, np.pi, (len(stations), 1)) * [0, 0, 1])
    poses = Similarity(np.ones(len(stations)), headings.as_matrix(), stations)
    seen = poses.inverse().apply(targets[sees]) + rng.normal(0, sigma, (*sees.shape, 3))
    named = [{f"T{t}": point for t, point in zip(*own)} for own in zip(sees, seen)]
    return {f"S{number}": own for number, own in enumerate(named)}, poses


def _heights(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(-1, 4, (count, 1)) * [0, 0, 1]
