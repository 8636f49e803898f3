"""A station's surface, arranged so that the kernels find a point's partner without a search."""

import numpy as np

from cloudreg.batch.padding import lasting_zeros
from cloudreg.registration.station.panorama import filled, nearest_by_direction
from cloudreg.registration.station.reading.thinning import MOST_POINTS
from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.scans.lookup import LookupTable
from cloudreg_kernels.scans.panorama import SIDE

_CELLS = 1 << 20


def table_of(surface: Surface, clear: np.ndarray | None) -> LookupTable:
    """A panorama where the `clear` ranges of a scanner at the origin are known, or else a grid."""
    planes = lasting_zeros((MOST_POINTS, 8), np.float32)
    own = planes[: len(surface)]
    own[:, :3], own[:, 3:6] = surface.points, surface.normals
    own[:, 6], own[:, 7] = surface.roughness, surface.reach
    if clear is not None:
        cells, grid = nearest_by_direction(surface.points), (np.zeros(3), np.ones(3), 1.0)
    else:
        cells, *grid = _nearest_in_space(surface.points)  # type: ignore[assignment]
    rows, known = lasting_zeros([_CELLS], np.int32), lasting_zeros([SIDE * SIDE], np.float32)
    rows[: len(cells)] = cells
    if clear is not None:
        known[:] = clear
    return LookupTable(
        planes,
        rows,
        known,
        np.bool_(clear is not None),
        np.float32(grid[0]),
        np.int32(grid[1]),
        np.float32(grid[2]),
    )


def _nearest_in_space(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The point closest to each cell of a grid, with the grid's corner, shape and step."""
    low, high = np.quantile(points, [0.001, 0.999], axis=0)
    step = float(np.max(high - low)) / 1024 + 1e-9
    while np.prod(shape := ((high - low) / step).astype(int) + 1) > _CELLS:
        step *= 1.03
    places = (points - low) / step
    index = np.clip(places.astype(int), 0, shape - 1)
    order = np.argsort(-((places - index - 0.5) ** 2).sum(1))
    cells = np.full(shape, -1, np.int32)
    cells[tuple(index[order].T)] = order
    return filled(cells), low, shape, step
