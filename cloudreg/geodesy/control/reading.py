"""A list of control points, brought into the frame that a survey is to stand in."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.geodesy.control.grid import GridScale, grid_scale_of, is_auto
from cloudreg.geodesy.control.matching import check_filled, rows_by_id
from cloudreg.geodesy.control.projecting import Projecting
from cloudreg.io import systems
from cloudreg.io.cloud import IN_DEGREES, looks_like_degrees
from cloudreg.io.text.point_list import read_point_list
from cloudreg.io.units import Unit, unit_in_header
from cloudreg_kernels.core.errors import CloudregError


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
    check_filled(path, listed)
    crs, said = own if crs is None else crs, listed.assumed
    if crs is None:
        unit = unit_in_header(listed.layout.unit)
    else:
        way = Projecting(path, listed, crs if own is None else own, crs)
        points, sigmas = way.result()
        # The header's own notes on units give way to the system's word.
        said = [note for note in said if note not in listed.layout.on_units] + way.notes
        unit = Unit.of_length(crs.axis_info[0].unit_conversion_factor)
    notes = [f"{path}: {note}" for note in said]
    grid = None if options.grid_scale is None else grid_scale_of(options.grid_scale, points, crs)
    points, notes = (grid.to_ground(points), [*notes, grid.note]) if grid else (points, notes)
    return Control(path, ids, points, sigmas, notes, crs, grid, unit, bool(options.upside_down))


def grid_scale_in(path: Path, columns: str | None, given: float | str, crs: Any) -> GridScale:
    """The scale that `--grid-scale` gives for a list, about the centroid of its own numbers."""
    points = read_point_list(path, columns).points
    if crs is None or not is_auto(given):
        return grid_scale_of(given, points, crs)
    found = grid_scale_of(
        given, read_control(path, ControlOptions(columns), crs, False).points, crs
    )
    return replace(found, centre=grid_scale_of(1, points, crs).centre)


def _system(name: str | None) -> Any:
    if name is None:
        return None
    if (system := systems.system_named(str(name))) is None or system.crs is None:
        raise CloudregError(f"--control-crs must be a system such as EPSG:4258; got {name!r:.80}")
    if len(system.crs.axis_info) < 2:
        raise CloudregError(f"--control-crs {name}: has heights alone; join it to a plan's system")
    return system.crs
