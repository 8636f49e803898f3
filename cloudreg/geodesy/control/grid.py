"""The scale of a map projection, which a survey at its true size does not have."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudreg_kernels.core.errors import CloudregError

AUTO = "auto"
_EARTH = 6_371_000.0  # metres
_MOST_DISTORTION = 2e-5  # between the scales along the meridian and along the parallel


@dataclass(frozen=True, eq=False)
class GridScale:
    """The control's plan was divided by `factor` about `centre`.

    Attributes:
        factor: A length on the grid, over that length on the ground.
        centre: The control's centroid (2,), where the two agree.
        projection: The part of the factor that is the projection's, if it was worked out.
        height: The part that is the height's, likewise.
    """

    factor: float
    centre: np.ndarray
    projection: float | None = None
    height: float | None = None

    def to_ground(self, points: np.ndarray) -> np.ndarray:
        return np.c_[self.centre + (points[:, :2] - self.centre) / self.factor, points[:, 2]]

    @property
    def note(self) -> str:
        x, y = self.centre
        return (
            f"the control's plan is divided by {self.factor:.8f} about ({x:.3f}, {y:.3f}), so the "
            "result has its true size, and is on the grid only there"
        )


def grid_scale_of(given: float | str, points: np.ndarray, crs: Any) -> GridScale:
    """The scale that `--grid-scale` gives for this control.

    Args:
        crs: pyproj's, of the control's coordinates, or None.
    """
    in_plan = points[np.isfinite(points[:, :2]).all(1), :2]
    if not len(in_plan):
        raise CloudregError("--grid-scale needs control that is known in plan")
    centre = in_plan.mean(0)
    if isinstance(given, str) and given.strip().lower() == AUTO:
        return _from_system(centre, points[np.isfinite(points[:, 2]), 2], crs)
    try:
        factor = float(given)
    except (TypeError, ValueError):
        factor = np.nan
    if not 0.5 < factor < 2:
        raise CloudregError(
            f"--grid-scale must be {AUTO}, or a factor near 1 such as 0.9996; got {given!r}"
        )
    return GridScale(factor, centre)


def _from_system(centre: np.ndarray, heights: np.ndarray, crs: Any) -> GridScale:
    import pyproj

    if crs is None or not crs.is_projected:
        raise CloudregError(f"--grid-scale {AUTO} needs the control's projection: give --crs")
    if not len(heights):
        raise CloudregError(f"--grid-scale {AUTO} needs a height in the control")
    projection = pyproj.Proj(crs.to_2d())
    factors = projection.get_factors(*projection(centre[0], centre[1], inverse=True))
    along, across = factors.meridional_scale, factors.parallel_scale
    if not (np.isfinite(along) and 0.5 < along < 2):
        raise CloudregError(f"the control does not lie where {crs.name} can be used")
    if abs(along - across) > _MOST_DISTORTION:
        raise CloudregError(f"{crs.name} has no single scale at the control: it is not conformal")
    metres = heights.mean() * crs.axis_info[-1].unit_conversion_factor
    of_height = float(_EARTH / (_EARTH + metres))
    return GridScale((along + across) / 2 * of_height, centre, (along + across) / 2, of_height)
