"""Control from its own coordinate system and units into the result's, through PROJ.

The result has all three coordinates in the unit of its plan, and z upwards.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import areas
from cloudreg.io.text.point_list import PointList
from cloudreg.io.units import TYPED
from cloudreg_kernels.core.errors import CloudregError

_TWO_FEET = 2e-6  # the share by which they differ
_HARMLESS = 0.001  # metres
_UNSTATED = 0.02  # metres: no control is taken to be worse, unless it says so


@dataclass(frozen=True, eq=False)
class Projecting:
    """One list on its way. The systems are pyproj's, and may be the same."""

    path: Path
    listed: PointList
    own: Any
    crs: Any
    notes: list[str] = field(default_factory=list)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their standard deviations."""
        if self.crs.is_geographic:
            raise self._error("is in degrees; name a projection for it with --crs")
        if _is_depth(self.crs):
            raise self._error(
                f"{self.crs.name} has depths, and a survey's z is up; name its plan alone"
            )
        points, sigmas = self._as_listed()
        if areas.is_on_earth(self.own):
            points, sigmas = self._east_first(points, sigmas)
        if self._is_projected:
            points = self._projected(points, sigmas)
        return points / [1, 1, _metres(self.crs)], sigmas / _metres(self.crs)

    @property
    def _is_projected(self) -> bool:
        return not self.own.equals(self.crs)

    def _as_listed(self) -> tuple[np.ndarray, np.ndarray]:
        """The plan in the unit of the list's system; heights and deviations in metres."""
        listed, own, units = self.listed, self.own, self.listed.layout.units
        points = listed.points / [1, 1, listed.layout.height_unit]
        stated, has_heights = units[0] or units[1], len(own.axis_info) > 2
        if own.is_geographic:
            plan, angle = 1.0, np.degrees(own.axis_info[0].unit_conversion_factor)
            points[:, :2] /= angle if stated == "deg" else 1
        else:
            plan = self._length(stated, _metres(own), points[:, :2])
            points[:, :2] *= plan / _metres(own)
        # A header's unit is that of the whole list, unless the system has two.
        has_two = has_heights and (own.is_geographic or abs(_upwards(own)) != _metres(own))
        usual = abs(_upwards(own)) if has_two else plan
        height = self._length(units[2], usual, points[:, 2])
        points[:, 2] *= -height if _is_depth(own) else height
        if height != _metres(self.crs) and np.isfinite(points[:, 2]).any():
            self.notes.append(f"its heights are read in units of {height:.7g} m, and converted")
        if listed.sigmas is None:
            return points, np.full_like(points, np.nan)
        lengths = [self._length(name, x, 0) for name, x in zip(units[3:], (plan, plan, height))]
        return points, listed.sigmas / listed.layout.sigma_factors * lengths

    def _length(self, name: str, usual: float, values: Any) -> float:
        """That of a header's unit, in metres. A bare "ft" is the system's own foot."""
        if name != "ft":
            return (TYPED | {"ift": TYPED["ft"]}).get(name, usual)
        others = (x.unit_conversion_factor for crs in (self.own, self.crs) for x in crs.axis_info)
        if feet := [own for own in (usual, *others) if abs(own / TYPED["ft"] - 1) < 1e-3]:
            return feet[0]
        if (gap := np.abs(np.nan_to_num(values)).max() * TYPED["ft"] * _TWO_FEET) > 5 * _HARMLESS:
            raise self._error(
                f"is in feet and {self.own.name} is not, and the two feet differ by {gap:.2g} m "
                "there; write usft or ift in its header, or give its system with --control-crs"
            )
        return TYPED["ft"]

    def _east_first(self, points: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The list in that order. Where its names do not say, the systems' areas do."""
        rows, other = np.flatnonzero(np.isfinite(points[:, :2]).all(1)), [1, 0, 2]
        systems = [self.own, *([self.crs] if areas.is_on_earth(self.crs) else [])]

        def beyond(some: np.ndarray) -> np.ndarray:
            places = areas.in_degrees(self.own, some[rows])
            return np.array([areas.outside(system, places) for system in systems])

        as_given, is_open = beyond(points), not self.listed.layout.is_east_first
        other_way = len(rows) and not self.own.is_geocentric and not beyond(points[:, other]).any()
        example = "id,lat,lon,z" if self.own.is_geographic else "id,north,east,z"
        advice = f"name the columns with --control-columns, as {example}"
        if not as_given.any():
            # Exchanged axes show as a mirror image, unless the list is projected first.
            is_north_first = self.own.is_geographic or self.own.axis_info[0].direction == "north"
            if other_way and is_open and is_north_first and self._is_projected:
                raise self._error(f"its east and north may be in either order; {advice}")
            return points, sigmas
        if other_way and is_open:
            self.notes.append(
                "north comes first, since only then do the points lie in the area of use"
            )
            return points[:, other], sigmas[:, other]
        system, row = np.argwhere(as_given)[0]
        raise self._error(
            f"the point on line {self.listed.lines[rows[row]] + 1} lies outside the area of "
            f"{systems[system].name}; " + (advice if other_way else "check the system and the unit")
        )

    def _projected(self, points: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        import pyproj

        own, crs, known = self.own, self.crs, np.isfinite(points)
        if own.is_geocentric or crs.is_geocentric:
            if not known.all():
                raise self._error("geocentric coordinates need all of x, y and z")
            own, crs = own.to_3d(), crs.to_3d()
        filled = np.where(known, points, np.ma.masked_invalid(points).mean(0).filled(0))
        filled[:, 2] /= _upwards(own)
        try:
            way = pyproj.Transformer.from_crs(own, crs, always_xy=True, allow_ballpark=False)
            moved = np.column_stack(way.transform(*filled.T))
            used = way.get_last_used_operation() if way.accuracy < 0 else way
            accuracy = used.accuracy if np.isfinite(moved).all() else np.inf
        except pyproj.exceptions.ProjError:
            accuracy = np.inf
        if accuracy > np.nan_to_num(np.fmax.reduce(sigmas, None), nan=_UNSTATED):
            self._check_grids(own, crs, filled, accuracy)
        if accuracy == np.inf:
            raise self._error(f"PROJ has no transformation from {own.name} to {crs.name} there")
        self.notes.append(f"projected from {self.own.name} into {self.crs.name}")
        if len(own.axis_info) == len(crs.axis_info) == 3:
            moved[:, 2] *= _upwards(crs)
        else:  # heights are converted only between systems that both say what theirs are
            moved[:, 2] = points[:, 2]
            self.notes.append("the heights keep their own datum")
        if accuracy > 0:
            self.notes.append(f"PROJ gives that change of datum an accuracy of {accuracy:g} m")
        known[:, :2] = known[:, :2].all(1, keepdims=True)
        return np.where(known, moved, np.nan)

    def _check_grids(self, own: Any, crs: Any, points: np.ndarray, accuracy: float) -> None:
        """Refuse a change of datum that a grid which is not installed would make better."""
        from pyproj.transformer import AreaOfInterest, TransformerGroup

        if not (areas.is_on_earth(own) and areas.is_on_earth(crs)):
            return
        places = areas.in_degrees(own, points)
        area = AreaOfInterest(*(places.min(0) - 1e-3), *(places.max(0) + 1e-3))
        with warnings.catch_warnings(action="ignore"):
            group = TransformerGroup(own, crs, area_of_interest=area, allow_ballpark=False)
        for better in group.unavailable_operations:
            lacking = [grid.short_name for grid in better.grids if not grid.available]
            if lacking and (0 <= better.accuracy < accuracy or accuracy == np.inf):
                worse = f", and is {accuracy:g} m off without it" if accuracy < np.inf else ""
                raise self._error(
                    f"PROJ needs the grid {' and '.join(lacking)} from {self.own.name} to "
                    f"{self.crs.name}{worse}; fetch it with `pyproj sync --file {lacking[0]}`"
                )

    def _error(self, cause: str) -> CloudregError:
        return CloudregError(f"{self.path}: {cause}")


def _metres(crs: Any) -> float:
    return float(crs.axis_info[0].unit_conversion_factor)


def _is_depth(crs: Any) -> bool:
    return any(axis.direction == "down" for axis in crs.axis_info)


def _upwards(crs: Any) -> float:
    """The metres upwards in one unit of the third axis."""
    if len(crs.axis_info) < 3:
        return 1.0
    return float(crs.axis_info[2].unit_conversion_factor) * (-1 if _is_depth(crs) else 1)
