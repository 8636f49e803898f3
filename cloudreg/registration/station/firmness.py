"""How much each sample counts against a pose that puts it where it cannot be.

People and leaves are not flat, and count for nothing, nor do the mixed pixels behind an edge,
nor far points that are too sparse to be told from those. Cars, chairs and doors are flat but low.
"""

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.station.plan import FloorPlan
from cloudreg.registration.station.surface import Surface

_STEP = 0.5  # voxels, over which a surface's bend is measured


def firmness(drawn: Surface, surface: Surface, plan: FloorPlan | None, voxel: float) -> np.ndarray:
    """From 0 to 1, for each of the samples `drawn` from the surface."""
    bends = _bends(drawn, surface, _STEP * voxel)
    flat = bends <= max(np.radians(limits.MOST_BEND), limits.ROUGHEST_FLAT * np.median(bends))
    flat &= drawn.roughness <= limits.ROUGHEST_FLAT * np.median(drawn.roughness)
    flat &= drawn.spacing <= max(limits.MOST_SPACING * voxel, 2 * np.median(drawn.spacing))
    if drawn.sided:
        along_beam = np.abs(np.einsum("ij,ij->i", drawn.points, drawn.normals))
        flat &= along_beam > limits.LEAST_INCIDENCE * np.linalg.norm(drawn.points, axis=1)
    if plan is None or not drawn.sided:
        return flat * 1.0
    low = drawn.points @ plan.levelling[2] < (limits.MOVABLE_HEIGHT - 1) * plan.scanner_height
    return flat * np.where(low, limits.MOVABLE_WEIGHT, 1)


def _bends(drawn: Surface, surface: Surface, step: float) -> np.ndarray:
    """The second largest turn of the normal, of four steps aside. The largest may cross an edge."""
    first = np.cross(drawn.normals, np.eye(3)[np.abs(drawn.normals).argmin(1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(drawn.normals, first)
    aside = drawn.points + step * np.array([first, -first, second, -second])
    normals = surface.normals[surface.search.nearest(aside, 1, 2 * step)[..., 0]]
    cosines = np.sort(np.abs(np.einsum("kij,ij->ki", normals, drawn.normals)), axis=0)
    return np.arccos(np.minimum(cosines[1], 1))
