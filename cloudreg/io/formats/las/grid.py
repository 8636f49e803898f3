"""The step and offsets of a moved LAS file, whose coordinates are 32-bit integers."""

import numpy as np

from cloudreg.io.cloud import scale_of
from cloudreg_kernels.core.errors import CloudregError

_REACH = 2**31 - 2


def choose(
    steps: np.ndarray, offsets: np.ndarray, matrix: np.ndarray, box: np.ndarray, coarsest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The step and offsets for moved points within `box` (2, 3).

    The old ones stay where they serve. A box that needs a step over the `coarsest` is refused.
    """
    # An axis takes the finest step of those that the rotation mixes into it.
    scale = scale_of(matrix)
    mixes = np.abs(matrix[:3, :3]) > 1e-12 * scale
    steps = np.where(mixes, np.abs(steps), np.inf).min(1)
    if scale < 0.5:  # shrunken points would merge on the old grid
        steps = steps * 10.0 ** np.floor(np.log10(scale) + 1e-9)
    while np.any(too_fine := np.ptp(box, axis=0) > 1.99 * _REACH * steps):
        steps = np.where(too_fine, steps * 10, steps)
        if steps[too_fine].max() > coarsest * (1 + 1e-9):
            raise CloudregError(
                f"the points span {np.ptp(box, axis=0).max():.6g}, which LAS can hold only by "
                f"rounding them to {steps.max():g} or more; look for stray points, or write PLY"
            )

    round_number = 10.0 ** np.floor(np.log10(steps) + 6)
    return steps, np.where(
        reaches(steps, offsets, box), offsets, np.rint(box.mean(0) / round_number) * round_number
    )


def reaches(steps: np.ndarray, offsets: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.abs(box - offsets).max(0) <= _REACH * steps
