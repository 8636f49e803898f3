"""A few thousand points that stand for a station's surface, each with its area."""

import numpy as np

from cloudreg.batch.padding import aligned_table
from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.scans.lookup import Samples

SAMPLES = 8192


def draw(surface: Surface, voxel: float) -> tuple[Surface, np.ndarray]:
    """Up to `SAMPLES` points, of which any leading part is a fair sample, and their areas.

    Near surfaces, and those that face a rare way, are drawn more often than their area would have
    it, since they fix a pose. Each of them then stands for less.
    """
    # Far points are sparse, and tell little of the surface between them.
    areas = np.minimum(surface.spacing, voxel / 2) ** 2
    normals = surface.normals
    scatter = (normals.T * areas) @ normals / areas.sum() + 0.01 * np.eye(3)
    rarity = np.einsum("ij,ij->i", normals @ np.linalg.inv(scatter), normals)
    chances = np.sqrt(areas) * rarity**0.5
    # Duffield's priority sampling: a point is kept if its priority beats the first one left out.
    priority = chances / (1 - np.random.default_rng(0).random(len(surface)))
    order = np.argpartition(-priority, min(SAMPLES, len(surface) - 1))[: SAMPLES + 1]
    order = order[np.argsort(-priority[order])]
    bar = priority[order[SAMPLES]] if len(order) > SAMPLES else 0.0
    chosen = order[:SAMPLES]
    return surface[chosen], areas[chosen] * np.maximum(bar / chances[chosen], 1)


def for_kernels(
    sampled: Surface, areas: np.ndarray, firmness: np.ndarray, patches: np.ndarray
) -> Samples:
    def padded(values: np.ndarray) -> np.ndarray:
        table = aligned_table(values.astype(np.float32), SAMPLES)
        return np.ascontiguousarray(table.T)

    parts = sampled.points, sampled.normals, sampled.roughness, areas, firmness, patches
    return Samples(*map(padded, parts))
