"""Targets as stations saw them, and control, from files or from Python."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.geodesy.control import matching
from cloudreg.geodesy.control.reading import Control, read_control
from cloudreg.io import files
from cloudreg.io.names import listing, station_names
from cloudreg.io.text.point_list import read_point_list
from cloudreg.io.units import Unit, unit_in_header
from cloudreg_kernels.core.errors import CloudregError

CONTROL = "control"  # stands for the station, where an observation is a control point
LISTED = "listed target"
SET_UP = "set-up"  # a point under a scanner, which a plummet and a tape have measured
MOST_OBSERVATIONS = 1_000_000
Row = tuple[str, str, np.ndarray]  # a station, an id, and x, y, z, sx, sy, sz with NaN for none


@dataclass(frozen=True, eq=False)
class Observations:
    stations: list[str]
    files: list[str]  # by station; empty for one given in Python
    ids: list[str]
    station: np.ndarray  # (m,), indices into those
    target: np.ndarray  # (m,)
    points: np.ndarray  # (m, 3), each in its station's frame
    sigmas: np.ndarray  # (m, 3); ones where none are stated
    kinds: np.ndarray  # (m,), for the variance components
    stated: bool
    # By target. A coordinate that is no control is NaN, and a fixed one has a deviation of zero.
    control: np.ndarray
    control_sigmas: np.ndarray
    notes: list[str]
    unit: Unit | None = None  # of all those, where a list states one
    unit_factors: tuple[float, ...] = ()  # by station, by which its own list was converted

    def only(self, kept: np.ndarray) -> "Observations":
        by_row = ("station", "target", "points", "sigmas", "kinds")
        return replace(self, **{name: getattr(self, name)[kept] for name in by_row})


def gather(
    observations: Any, control: Any, sigma: Any, control_sigma: Any, columns: str | None
) -> Observations:
    """Read and check observations and control, in any form that `adjust` takes."""
    notes: list[str] = []
    rows, homes, units = _rows(observations, columns, notes)
    control = read_control(Path(control)) if _is_path(control) else control
    unit = (control.unit if isinstance(control, Control) else None) or next(
        iter(units.values()), None
    )
    factors = {name: own.metres / unit.metres for name, own in units.items() if unit}
    if converted := [name for name, factor in factors.items() if factor != 1]:
        notes.append(f"converted into {unit and unit.name} by their matrices: {listing(converted)}")
        rows = [(name, target, values * factors.get(name, 1)) for name, target, values in rows]
    lacking = [f"{name} of {station}" for station, name, v in rows if np.isnan(v[:3]).any()]
    notes += matching.left_out("observations", "a coordinate is missing", lacking)
    stations = {name: number for number, name in enumerate(dict.fromkeys(row[0] for row in rows))}
    rows = [row for row in rows if np.isfinite(row[2][:3]).all()]
    if not 0 < len(rows) <= MOST_OBSERVATIONS:
        raise CloudregError(
            f"there must be 1 to {MOST_OBSERVATIONS:,} observations; got {len(rows)}"
        )
    ids = {name: number for number, name in enumerate(dict.fromkeys(row[1] for row in rows))}
    values = np.array([row[2] for row in rows])
    sigmas = _filled(values[:, 3:], sigma, "sigma")
    stated = bool(np.isfinite(sigmas).any())
    if stated and not (sound := (sigmas > 0).all(1)).all():
        station, name, _ = rows[sound.argmin()]
        raise CloudregError(
            f"{homes.get(station, station)}: {name} needs positive standard deviations, as the "
            "others have; --sigma gives them to those that have none"
        )

    fixed = np.full((len(ids), 6), np.nan)
    if control is not None:
        label, given = _control(control, notes)
        notes += matching.left_out(
            label, "no station sees them", [k for k in given if k not in ids]
        )
        notes += matching.near_misses(given, ids)
        for name in given.keys() & ids.keys():
            fixed[ids[name]] = given[name]
    control_sigmas = np.nan_to_num(_filled(fixed[:, 3:], control_sigma, "control_sigma"))
    if not stated and control_sigmas[np.isfinite(fixed[:, :3])].any():
        raise CloudregError(
            "the control has standard deviations, so the observations need theirs: see --sigma"
        )
    return Observations(
        stations=list(stations),
        files=[homes.get(name, "") for name in stations],
        ids=list(ids),
        station=np.array([stations[row[0]] for row in rows]),
        target=np.array([ids[row[1]] for row in rows]),
        points=values[:, :3],
        sigmas=sigmas if stated else np.ones_like(sigmas),
        kinds=np.full(len(rows), LISTED),
        stated=stated,
        control=fixed[:, :3],
        control_sigmas=control_sigmas,
        notes=notes,
        unit=unit,
        unit_factors=tuple(factors.get(name, 1.0) for name in stations) if converted else (),
    )


def _rows(
    observations: Any, columns: str | None, notes: list[str]
) -> tuple[list[Row], dict[str, str], dict[str, Unit]]:
    if isinstance(observations, Mapping) and all(
        isinstance(v, Mapping) for v in observations.values()
    ):
        observations = [
            (s, name, v) for s, seen in observations.items() for name, v in seen.items()
        ]
    items = [observations] if _is_path(observations) else observations
    if not isinstance(items, Iterable) or isinstance(items, Mapping):
        items = [None]
    items = list(items)
    if items and all(map(_is_path, items)):
        return _from_files([*map(Path, items)], columns, notes)
    try:
        rows = [(str(s), str(name), _values(f"{name} of {s}", v)) for s, name, *v in items]
    except CloudregError:
        raise
    except (TypeError, ValueError):
        raise CloudregError(
            "observations must be paths, {station: {id: (x, y, z)}}, or rows (station, id, x, y, z)"
        ) from None
    seen = set()
    for station, name, _ in rows:
        if (station, name) in seen:
            raise CloudregError(f"station {station}: the id {name!r} is repeated")
        seen.add((station, name))
    return rows, {}, {}


def _from_files(
    paths: list[Path], columns: str | None, notes: list[str]
) -> tuple[list[Row], dict[str, str], dict[str, Unit]]:
    files.check_distinct(paths)
    lists = [read_point_list(path, columns) for path in paths]
    rows: list[Row] = []
    homes, units = dict[str, str](), dict[str, Unit]()
    for path, default, listed in zip(paths, station_names(paths), lists):
        notes += [f"{path}: {note}" for note in listed.assumed]
        groups: dict[str, list[int]] = {}
        for row, station in enumerate(listed.stations or [default] * len(listed.points)):
            groups.setdefault(station, []).append(row)
        for station, own in groups.items():
            if not station:
                raise CloudregError(f"{path}: line {listed.lines[own[0]] + 1} has no station")
            if homes.setdefault(station, str(path)) != str(path):
                raise CloudregError(f"{path}: the station {station} is in {homes[station]} too")
            units |= {station: unit} if (unit := unit_in_header(listed.layout.unit)) else {}
            rows += [(station, *item) for item in _listed(path, listed, own).items()]
    return rows, homes, units


def _control(control: Any, notes: list[str]) -> tuple[str, dict[str, np.ndarray]]:
    if isinstance(control, Control):
        notes += control.notes
        return str(control.path), dict(zip(control.ids, np.c_[control.points, control.sigmas]))
    if not isinstance(control, Mapping):
        raise CloudregError("control must be a path or {id: (x, y, z)}")
    return "control", {str(name): _values(f"control {name}", v) for name, v in control.items()}


def _listed(path: Path, listed: Any, rows: list[int]) -> dict[str, np.ndarray]:
    def values(row: int) -> np.ndarray:
        sigmas = [] if listed.sigmas is None else listed.sigmas[row]
        return _values(f"{path}: line {listed.lines[row] + 1}", [*listed.points[row], *sigmas])

    return {name: values(row) for name, row in matching.rows_by_id(path, listed, rows).items()}


def _values(label: str, numbers: Any) -> np.ndarray:
    try:
        values = np.array(numbers, float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) not in (3, 6) or np.any(np.abs(values) > 1e15) or np.any(values[3:] < 0):
        raise CloudregError(
            f"{label} must be x, y, z and perhaps sx, sy, sz, finite and no deviation negative"
        )
    return values if len(values) == 6 else np.r_[values, np.full(3, np.nan)]


def _filled(sigmas: np.ndarray, default: Any, name: str) -> np.ndarray:
    if default is None:
        return sigmas
    default = np.asarray(default)
    if (
        default.dtype.kind not in "iuf"
        or default.shape not in ((), (3,))
        or not np.all((default >= 0) & (default < 1e15))
    ):
        raise CloudregError(
            f"{name} must be one standard deviation or three, finite and not negative"
        )
    return np.where(np.isnan(sigmas), default, sigmas)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
