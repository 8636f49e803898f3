"""How much each sample counts against a pose that puts it where it cannot be.

People and leaves are not flat, and count for nothing, nor do the mixed pixels behind an edge.
Far points count the less, the sparser they are. Cars, chairs and doors are flat but low.
"""

from typing import NamedTuple

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.station.structure.plan import FloorPlan
from cloudreg.registration.station.surface import Surface

_STEP = 0.5  # voxels, over which a surface's bend is measured
_UNDER = 0.8  # of the way from the scanner to a ceiling: there a wall is high in any case
_COARSE = np.radians(0.8)  # between beams. With more, single lines pass for surfaces.
_UPRIGHT = 0.1  # the most that a wall's normal rises


class Firmness(NamedTuple):
    weights: np.ndarray  # from 0 to 1
    is_fixed: np.ndarray  # whether its surface is, or goes on, above all that moves
    has_plane: np.ndarray  # False where a few far points straddle an edge, and their normal is any


def firmness(sampled: Surface, surface: Surface, plan: FloorPlan | None, voxel: float) -> Firmness:
    """How surely each of the `sampled` points of the surface was there for the other scans too."""
    bends = _bends(sampled, surface, _STEP * voxel)
    flat = bends <= max(np.radians(limits.MOST_BEND), limits.ROUGHEST_FLAT * np.median(bends))
    smooth = sampled.roughness <= limits.ROUGHEST_FLAT * np.median(sampled.roughness)
    share = 1.0
    if sampled.oriented:
        ranges = np.linalg.norm(sampled.points, axis=1)
        along_beam = np.abs(np.einsum("ij,ij->i", sampled.points, sampled.normals))
        flat &= along_beam > limits.LEAST_INCIDENCE * ranges
        share = coarseness(sampled) ** -4
    dense = max(_STEP * voxel, 2 * np.median(sampled.spacing))
    weights = (flat & smooth) * share * dense / np.maximum(sampled.spacing, dense)
    has_plane = smooth | (sampled.spacing < dense)
    if plan is None or not sampled.oriented:
        return Firmness(weights, np.zeros_like(flat), has_plane)
    up = plan.levelling[2]
    ceiling = (
        np.median(x)
        if len(x := plan.heights[(plan.flat_areas < 0) & (plan.heights > 0)])
        else np.inf
    )
    high = min((limits.MOVABLE_HEIGHT - 1) * plan.scanner_height, _UNDER * ceiling)
    rises = high - sampled.points @ up
    in_wall = flat & (rises > 0) & (np.abs(sampled.normals @ up) < _UPRIGHT)
    feet = np.flatnonzero(in_wall)
    in_wall[feet] = _goes_on(sampled[feet], np.outer(rises[feet], up), surface, _STEP * voxel)
    return Firmness(weights, in_wall | (rises <= 0), has_plane)


def coarseness(surface: Surface) -> float:
    """How many times too far apart a scanner's beams are, and at least 1."""
    angles = surface.spacing / np.maximum(np.linalg.norm(surface.points, axis=1), 1e-9)
    return max(float(np.quantile(angles, 0.1)) / _COARSE, 1)


def _goes_on(samples: Surface, steps: np.ndarray, surface: Surface, within: float) -> np.ndarray:
    """Whether a step from each sample ends on a surface that faces the same way."""
    found = surface.search.nearest(samples.points + steps, 1, within)[:, 0]
    return (found >= 0) & (np.einsum("ij,ij->i", surface.normals[found], samples.normals) > 0.9)


def _bends(sampled: Surface, surface: Surface, step: float) -> np.ndarray:
    """How far the normal turns a step away from each sample.

    It is the second largest of four directions, since the largest may cross an edge.
    """
    first = np.cross(sampled.normals, np.eye(3)[np.abs(sampled.normals).argmin(1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(sampled.normals, first)
    steps = np.maximum(sampled.spacing, step)[:, None]
    aside = sampled.points + steps * np.array([first, -first, second, -second])
    normals = surface.normals[surface.search.nearest(aside, 1, 2 * steps.max())[..., 0]]
    cosines = np.sort(np.abs(np.einsum("kij,ij->ki", normals, sampled.normals)), axis=0)
    return np.arccos(np.minimum(cosines[1], 1))
