"""A few numbers that are alike for stations in like places, however they were turned."""

import numpy as np

from cloudreg.registration.station.surface import Surface

_RANGES = 2 ** np.arange(1.5, 8, 0.5)  # voxels
_FLAT, _UPRIGHT = 0.9, 0.3  # the least and the most that the normals of floors and walls rise


def likeness(sampled: Surface, areas: np.ndarray, levelling: np.ndarray | None) -> np.ndarray:
    """The roots of the shares of the area at each range: of walls, of floors, and of the rest."""
    rises = np.abs(sampled.normals @ (np.eye(3) if levelling is None else levelling)[2])
    kinds = np.searchsorted([_UPRIGHT, _FLAT], rises) * (levelling is not None)
    rings = np.searchsorted(_RANGES, np.linalg.norm(sampled.points, axis=1))
    totals = np.bincount(3 * rings + kinds, areas, 3 * (len(_RANGES) + 1))
    return np.sqrt(totals / (totals.sum() + 1e-30))
