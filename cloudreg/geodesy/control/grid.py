"""The scale of a map projection, which a survey at its true size does not have."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudreg.io.systems import plan_part
from cloudreg_kernels.core.errors import CloudregError

AUTO = "auto"
_EARTH = 6_371_000.0  # metres
_MOST_DISTORTION = 2e-5  # between the least and the greatest scale at one place
_STEP = 500.0  # metres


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


def is_auto(given: float | str) -> bool:
    return isinstance(given, str) and given.strip().lower() == AUTO


def grid_scale_of(given: float | str, points: np.ndarray, crs: Any) -> GridScale:
    """The scale that `--grid-scale` gives for this control.

    Args:
        crs: pyproj's, of the control's coordinates, or None.
    """
    in_plan = points[np.isfinite(points[:, :2]).all(1), :2]
    if not len(in_plan):
        raise CloudregError("--grid-scale needs control that is known in plan")
    centre = in_plan.mean(0)
    if is_auto(given):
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
    if crs is None or not crs.is_projected:
        raise CloudregError(f"--grid-scale {AUTO} needs the control's projection: give --crs")
    along, across = _scales(centre, crs)
    if not (np.isfinite(along) and 0.5 < along < 2):
        raise CloudregError(f"the control does not lie where {crs.name} can be used")
    if abs(along - across) > _MOST_DISTORTION:
        raise CloudregError(f"{crs.name} has no single scale at the control: it is not conformal")
    metres = heights.mean() * crs.axis_info[0].unit_conversion_factor
    of_height = float(_EARTH / (_EARTH + metres))
    return GridScale((along + across) / 2 * of_height, centre, (along + across) / 2, of_height)


def _scales(centre: np.ndarray, crs: Any) -> tuple[float, float]:
    """The axes of Tissot's indicatrix, from short steps on the grid and their geodesics."""
    import pyproj

    plan, geod = plan_part(crs).to_2d(), crs.get_geod()
    way = pyproj.Transformer.from_crs(plan, plan.geodetic_crs, always_xy=True)
    steps = np.vstack([np.zeros(2), np.eye(2), -np.eye(2)]) * _STEP
    places = np.array(way.transform(*(centre + steps / plan.axis_info[0].unit_conversion_factor).T))
    places = np.degrees(places * plan.geodetic_crs.axis_info[0].unit_conversion_factor)
    if not np.isfinite(places).all():
        return np.nan, np.nan
    azimuths, _, lengths = geod.inv(*places[:, [0] * 4], *places[:, 1:])
    ground = lengths * np.array([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))])
    along, across = 2 * _STEP / np.linalg.svd(ground[:, :2] - ground[:, 2:], compute_uv=False)
    return float(along), float(across)
