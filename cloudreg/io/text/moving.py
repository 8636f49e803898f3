"""Moving the rows of a list, of which some may lack a coordinate."""

from collections.abc import Sequence

import numpy as np

from cloudreg.io.motion import Motion
from cloudreg_kernels.core.errors import CloudregError

STALE_SIGMAS = "its standard deviations still refer to the old axes"


def moved_rows(points: np.ndarray, lines: Sequence[int], motion: Motion) -> np.ndarray:
    """Move the points of a list. One that lacks a coordinate is refused if the motion needs it."""
    missing = np.isnan(points)
    mixes = np.abs(motion.matrix[:3, :3]) > 1e-14 if motion.bend is None else np.ones((3, 3), bool)
    if (lost := ((missing @ mixes.T) & ~missing).any(1)).any():
        raise CloudregError(
            f"line {lines[lost.argmax()] + 1} lacks a coordinate that this transform needs"
        )
    return np.where(missing, np.nan, motion.points(np.nan_to_num(points)))
