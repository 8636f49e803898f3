"""What a scanner saw in each direction: how far space is empty, and which surface ends it."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from cloudreg_kernels.scans.panorama import CELL_ANGLE, SIDE, cell_of

_LEVELS = 5  # images, each with cells twice as wide as the last


def clear_ranges(points: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """For each cell, the least range of the points whose surface may reach into it.

    A point's surface may go on for its `spacing`, so a sparse point covers more cells. A cell that
    points do not surround is 0, and says nothing: it may be sky, glass, or cut from the file.
    """
    ranges = np.linalg.norm(points, axis=1).astype(np.float32)
    cells_wide = spacing / np.maximum(ranges * CELL_ANGLE, 1e-30)
    levels = np.clip(np.rint(np.log2(cells_wide)), 0, _LEVELS - 1)
    rows, columns = np.divmod(cell_of(points.T), SIDE)
    clear, known = np.full((1, 1), np.inf, np.float32), np.zeros((1, 1), bool)
    for level in reversed(range(_LEVELS)):
        side, chosen = SIDE >> level, levels == level
        cells = (rows >> level) * side + (columns >> level)
        nearest, empty = np.full(side * side, np.inf, np.float32), np.ones(side * side, bool)
        np.minimum.at(nearest, cells[chosen], ranges[chosen])
        empty[cells] = False
        nearest = _least_around(nearest.reshape(side, side))
        # Close the gaps between points, and then draw back from the edges of what is left.
        inside = _least_around(_least_around(~_least_around(empty.reshape(side, side))))
        clear, known = (
            x.repeat(side // len(x), 0).repeat(side // len(x), 1) for x in (clear, known)
        )
        clear, known = np.minimum(clear, nearest), known | (inside & np.isfinite(nearest))
    return np.where(known, clear, 0).ravel()


def nearest_by_direction(points: np.ndarray) -> np.ndarray:
    """For each cell, the number of its nearest point, or that of the closest cell with one."""
    cells = np.full(SIDE * SIDE, -1, np.int32)
    order = np.argsort(-np.einsum("ij,ij->i", points, points))
    cells[cell_of(points[order].T)] = order
    return filled(cells.reshape(SIDE, SIDE))


def filled(cells: np.ndarray) -> np.ndarray:
    """An image or a grid, flattened, with each -1 replaced by the closest other value."""
    closest = distance_transform_edt(cells < 0, return_distances=False, return_indices=True)
    return np.maximum(cells[tuple(closest)].ravel(), 0)


def _least_around(image: np.ndarray) -> np.ndarray:
    """The minimum over each 3x3 block.

    Across an edge of the image lies that same edge, reversed.
    """
    image = np.vstack([image[:1, ::-1], image, image[-1:, ::-1]])
    image = np.hstack([image[::-1, :1], image, image[::-1, -1:]])
    image = np.minimum(np.minimum(image[:-2], image[2:]), image[1:-1])
    return np.minimum(np.minimum(image[:, :-2], image[:, 2:]), image[:, 1:-1])
