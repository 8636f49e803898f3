"""A list of control points, brought into the frame that a survey is to stand in."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.geodesy.control.grid import GridScale, grid_scale_of
from cloudreg.geodesy.control.matching import rows_by_id
from cloudreg.io import systems
from cloudreg.io.cloud import IN_DEGREES, looks_like_degrees
from cloudreg.io.text.point_list import PointList, read_point_list
from cloudreg.io.units import Unit, unit_in_header
from cloudreg_kernels.core.errors import CloudregError

_MARGIN = 3.0  # degrees by which a projection may be used beyond its stated area


@dataclass(frozen=True, eq=False)
class Control:
    path: Path
    ids: list[str]
    points: np.ndarray  # (n, 3); NaN for a coordinate that is not known
    sigmas: np.ndarray  # (n, 3); NaN where none is stated
    notes: list[str]
    crs: Any = None  # pyproj's, of the points
    grid: GridScale | None = None  # which has been taken out of them
    unit: Unit | None = None  # of all three coordinates, where it is stated
    upside_down: bool = False  # whether a survey that is turned over on it is in order


@dataclass(frozen=True)
class ControlOptions:
    """The options of the same names."""

    control_columns: str | None = None
    control_crs: str | None = None
    grid_scale: float | str | None = None
    upside_down: bool | None = None

    def check(self, has_control: bool) -> None:
        for name, value in vars(self).items():
            if value is not None and not has_control:
                raise CloudregError(f"--{name.replace('_', '-')} needs --control")


def read_control(
    path: Path, options: ControlOptions | None = None, crs: Any = None, needs_ids: bool = True
) -> Control:
    """Read the control, project it, and take the projection's scale out of it.

    Args:
        crs: pyproj's, of the result, or None.
        needs_ids: Otherwise points without ids are named by their numbers, from 1.
    """
    options = options or ControlOptions()
    own = _system(options.control_crs)
    listed = read_point_list(path, options.control_columns, own is not None and own.is_geographic)
    if listed.ids is None and not needs_ids:
        listed = replace(listed, ids=[str(row + 1) for row in range(len(listed.points))])
    ids, points = list(rows_by_id(path, listed)), listed.points
    sigmas = np.full_like(points, np.nan) if listed.sigmas is None else listed.sigmas
    if (bad := ((np.abs(np.c_[points, sigmas]) > 1e15).any(1) | (sigmas < 0).any(1))).any():
        raise CloudregError(
            f"{path}: line {listed.lines[bad.argmax()] + 1} must be x, y, z and perhaps sx, sy, "
            "sz, finite and no deviation negative"
        )
    if own is None and looks_like_degrees(points * [1, 1, 0]):
        raise CloudregError(f"{path}: {IN_DEGREES}")
    notes = [f"{path}: {note}" for note in listed.assumed]
    if own is not None and crs is not None and not own.equals(crs):
        points, factor, said = _projected(
            path, listed, own, crs, options.control_columns is not None
        )
        sigmas, notes = sigmas * factor, notes + [f"{path}: {note}" for note in said]
    elif own is not None and own.is_geographic:
        raise CloudregError(f"{path}: is in degrees; name a projection for it with --crs")
    crs = own if crs is None else crs
    system = systems.system_of(crs)
    unit = Unit.of_length(system.metres) if system.metres else None
    if (stated := unit_in_header(listed.layout.unit)) and unit and own in (None, crs):
        points, sigmas = (x * (stated.metres / unit.metres) for x in (points, sigmas))
    elif system.stretch[2] != 1:
        points, sigmas = points * system.stretch, sigmas * system.stretch
        notes.append(f"{path}: is in {system.units}; lists and matrices have heights in the former")
    grid = None if options.grid_scale is None else grid_scale_of(options.grid_scale, points, crs)
    points, notes = (grid.to_ground(points), [*notes, grid.note]) if grid else (points, notes)
    return Control(
        path, ids, points, sigmas, notes, crs, grid, unit or stated, bool(options.upside_down)
    )


def _system(name: str | None) -> Any:
    if name is None:
        return None
    if (system := systems.system_named(str(name))) is None or system.crs is None:
        raise CloudregError(f"--control-crs must be a system such as EPSG:4258; got {name!r:.80}")
    return system.crs


def _projected(
    path: Path, listed: PointList, own: Any, crs: Any, named: bool
) -> tuple[np.ndarray, float, list[str]]:
    """The points in `crs`, the factor from their unit of length to its, and notes.

    Args:
        named: Whether the user has named the columns.
    """
    import pyproj

    # Heights are converted only between systems that both say what theirs are.
    both_3d = (
        own.is_geocentric or crs.is_geocentric or len(own.axis_info) == len(crs.axis_info) == 3
    )
    ends = [system.to_3d() if both_3d else system.to_2d() for system in (own, crs)]
    try:
        way = pyproj.Transformer.from_crs(ends[0], ends[1], always_xy=True, allow_ballpark=False)
    except pyproj.exceptions.ProjError as error:
        raise CloudregError(
            f"{path}: PROJ has no transformation from {own.name} to {crs.name}, or lacks its grid"
        ) from error
    points, notes = listed.points, [f"projected from {own.name} into {crs.name}"]
    if own.is_geographic:
        has_order = named or not any("no header" in note for note in listed.assumed)
        points = _longitude_first(path, points, crs, has_order, notes)
    metres = 1.0 if own.is_geographic else own.axis_info[0].unit_conversion_factor
    factor = metres / crs.axis_info[0].unit_conversion_factor
    known = np.isfinite(points)
    if (own.is_geocentric or crs.is_geocentric) and not known.all():
        raise CloudregError(f"{path}: geocentric coordinates need all of x, y and z")
    filled = np.where(known, points, np.ma.masked_invalid(points).mean(0).filled(0))
    moved = np.column_stack(way.transform(*filled.T))
    if not np.isfinite(moved).all():
        raise CloudregError(f"{path}: the points do not lie where {crs.name} can be used")
    if not both_3d:
        moved[:, 2] = points[:, 2] * factor
        notes.append("the heights keep their own datum")
    if (
        accuracy := way.get_last_used_operation().accuracy if way.accuracy < 0 else way.accuracy
    ) > 0:
        notes.append(f"PROJ gives that change of datum an accuracy of {accuracy:g} m")
    known[:, :2] = known[:, :2].all(1, keepdims=True)
    return np.where(known, moved, np.nan), factor, notes


def _longitude_first(
    path: Path, points: np.ndarray, crs: Any, has_order: bool, notes: list[str]
) -> np.ndarray:
    """The points as longitude and latitude. The projection's area tells which is which."""
    area = crs.area_of_use

    def lies_in_area(points: np.ndarray) -> bool:
        longitude, latitude, _ = points[np.isfinite(points[:, :2]).all(1)].T
        west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
        within = (longitude - west + _MARGIN) % 360 <= (east - west) % 360.001 + 2 * _MARGIN
        return bool(np.all(within & (latitude > south - _MARGIN) & (latitude < north + _MARGIN)))

    exchanged = points[:, [1, 0, 2]]
    as_given, other_way = lies_in_area(points), lies_in_area(exchanged)
    if as_given and (has_order or not other_way):
        return points
    if other_way and not (has_order or as_given):
        notes.append(
            "the latitude comes first, since only then do the points lie in the projection"
        )
        return exchanged
    why = "may be in either order" if as_given else f"lie outside the area of {crs.name}"
    raise CloudregError(
        f"{path}: the longitudes and latitudes {why}; name the columns with --control-columns, "
        "as id,lat,lon,z"
    )
