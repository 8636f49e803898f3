"""Whole things that moved, from the parts of them that other scanners saw through.

Those see a car in a row only through gaps. Its own scan shows what hangs together.
"""

import math

import numpy as np
from scipy import ndimage

_STEEPEST = 4  # cell widths by which the ranges of neighbouring cells of one surface may differ
_LEAST_SHARE, _FEWEST = 0.25, 8  # of a surface's cells that were seen through; and their number
# Beams graze a roof or a rim, and its cells fall apart. Pieces of under so many cells go with a
# thing that lies within so many cell widths in range, up to so many cells away.
_PIECE, _DEPTH, _ROUNDS = 32, 12, 2


def moved_ranges(nearest: np.ndarray, is_seen_through: np.ndarray) -> np.ndarray:
    """For each cell of a square panorama, the range within which its points moved, or 0.

    Args:
        nearest: Each cell's least range, which is infinite if it has none.
    """
    if is_seen_through.sum() < _FEWEST:
        return np.zeros_like(nearest)
    angle = math.sqrt(4 * math.pi) / len(nearest)
    surfaces, depth = _surfaces(nearest, 1 + _STEEPEST * angle), 1 + _DEPTH * angle
    sizes = np.bincount(surfaces.ravel())
    votes = np.bincount(surfaces[is_seen_through], minlength=len(sizes))
    moved = ((votes > _LEAST_SHARE * sizes) & (votes >= _FEWEST))[surfaces]
    is_piece = (sizes < _PIECE)[surfaces]
    for _ in range(_ROUNDS * moved.any()):
        far = ndimage.maximum_filter(np.where(moved, nearest, 0), 3)
        near = ndimage.minimum_filter(np.where(moved, nearest, np.inf), 3)
        moved |= is_piece & (nearest < far * depth) & (nearest * depth > near)
    return np.where(moved, nearest * depth, 0)


def _surfaces(nearest: np.ndarray, ratio: float) -> np.ndarray:
    """A number for each cell, which it shares with neighbours whose range is within that ratio."""

    def joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.maximum(one, other) < ratio * np.minimum(one, other)

    lattice = np.zeros((2 * len(nearest) - 1,) * 2, bool)  # the cells, and the joints between them
    lattice[::2, ::2] = True
    lattice[1::2, ::2] = joined(nearest[1:], nearest[:-1])
    lattice[::2, 1::2] = joined(nearest[:, 1:], nearest[:, :-1])
    return ndimage.label(lattice)[0][::2, ::2]
