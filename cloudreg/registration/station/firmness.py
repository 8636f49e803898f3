"""How much each sample counts against a pose that puts it where it cannot be.

People and leaves are not flat, and count for nothing, nor do the mixed pixels behind an edge,
nor far points that are too sparse to be told from those. Cars, chairs and doors are flat but low.
"""

from typing import NamedTuple

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.station.structure.plan import FloorPlan
from cloudreg.registration.station.surface import Surface

_STEP = 0.5  # voxels, over which a surface's bend is measured
_UPRIGHT = 0.1  # the most that a wall's normal rises


class Firmness(NamedTuple):
    weights: np.ndarray  # from 0 to 1
    in_wall: np.ndarray  # whether a low sample's surface goes on above all that moves


def firmness(drawn: Surface, surface: Surface, plan: FloorPlan | None, voxel: float) -> Firmness:
    """For each of the samples `drawn` from the surface."""
    bends = _bends(drawn, surface, _STEP * voxel)
    flat = bends <= max(np.radians(limits.MOST_BEND), limits.ROUGHEST_FLAT * np.median(bends))
    flat &= drawn.roughness <= limits.ROUGHEST_FLAT * np.median(drawn.roughness)
    flat &= drawn.spacing <= max(limits.MOST_SPACING * voxel, 2 * np.median(drawn.spacing))
    if drawn.sided:
        along_beam = np.abs(np.einsum("ij,ij->i", drawn.points, drawn.normals))
        flat &= along_beam > limits.LEAST_INCIDENCE * np.linalg.norm(drawn.points, axis=1)
    if plan is None or not drawn.sided:
        return Firmness(flat * 1.0, np.zeros_like(flat))
    up = plan.levelling[2]
    rises = (limits.MOVABLE_HEIGHT - 1) * plan.scanner_height - drawn.points @ up
    in_wall = flat & (rises > 0) & (np.abs(drawn.normals @ up) < _UPRIGHT)
    feet = np.flatnonzero(in_wall)
    in_wall[feet] = _goes_on(drawn[feet], np.outer(rises[feet], up), surface, _STEP * voxel)
    return Firmness(flat * np.where(rises > 0, limits.MOVABLE_WEIGHT, 1), in_wall)


def _goes_on(samples: Surface, steps: np.ndarray, surface: Surface, within: float) -> np.ndarray:
    """Whether a step from each sample ends on a surface that faces the same way."""
    found = surface.search.nearest(samples.points + steps, 1, within)[:, 0]
    return (found >= 0) & (np.einsum("ij,ij->i", surface.normals[found], samples.normals) > 0.9)


def _bends(drawn: Surface, surface: Surface, step: float) -> np.ndarray:
    """The second largest turn of the normal, of four steps aside. The largest may cross an edge."""
    first = np.cross(drawn.normals, np.eye(3)[np.abs(drawn.normals).argmin(1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(drawn.normals, first)
    aside = drawn.points + step * np.array([first, -first, second, -second])
    normals = surface.normals[surface.search.nearest(aside, 1, 2 * step)[..., 0]]
    cosines = np.sort(np.abs(np.einsum("kij,ij->ki", normals, drawn.normals)), axis=0)
    return np.arccos(np.minimum(cosines[1], 1))
