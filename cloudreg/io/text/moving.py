"""Moving the rows of a list, of which some may lack a coordinate."""

from collections.abc import Sequence

import numpy as np

from cloudreg.io.motion import Motion
from cloudreg.io.text.columns import Columns
from cloudreg_kernels.core.errors import CloudregError


def moved_rows(points: np.ndarray, lines: Sequence[int], motion: Motion) -> np.ndarray:
    """Move the points of a list. One that lacks a coordinate is refused if the motion needs it."""
    missing = np.isnan(points)
    mixes = np.abs(motion.matrix[:3, :3]) > 1e-14 if motion.is_linear else np.ones((3, 3), bool)
    if (lost := ((missing @ mixes.T) & ~missing).any(1)).any():
        raise CloudregError(
            f"line {lines[lost.argmax()] + 1} lacks a coordinate that this transform needs"
        )
    return np.where(missing, np.nan, motion.points(np.nan_to_num(points)))


def moved_sigmas(
    points: np.ndarray, cells: np.ndarray, layout: Columns, motion: Motion
) -> np.ndarray:
    """The cells (n, 3) of the standard deviations, along the new axes. NaN is one that stays.

    A column that serves several axes gets the largest.
    """
    sigmas, places = np.nan_to_num(cells * layout.sigma_factors), np.array(layout.sigmas)
    parts = [motion.vectors(points, sigmas * axis, scaled=True) for axis in np.eye(3)]
    each = np.linalg.norm(parts, axis=0)
    new = (each[:, None] * (places[:, None] == places)).max(2) / layout.sigma_factors
    return np.where(np.isnan(cells) | np.isclose(new, cells, rtol=1e-3, atol=0), np.nan, new)
