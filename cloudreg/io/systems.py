"""Coordinate systems: which one a moved file gets, and what unit it implies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudreg.io.units import Unit
from cloudreg_kernels.core.errors import CloudregError

_METRES = {"metre": 1.0, "foot": 0.3048, "us survey foot": 1200 / 3937}


@dataclass(frozen=True, eq=False)
class System:
    """The coordinate system of a file, or of the frame that its points are moved into."""

    name: str
    crs: Any = None  # pyproj's, where it is understood
    header: Any = (
        None  # of the LAS file that states it, whose records can then be copied as they are
    )
    unit: str = ""
    height_unit: str = ""  # where a LAS file's key states it

    @property
    def wkt(self) -> str:
        return "" if self.crs is None else self.crs.to_wkt()

    @property
    def metres(self) -> float | None:
        """The length of its unit, where that is known."""
        if self.unit.lower() in _METRES:  # a LAS file's own key overrules its system's unit
            return _METRES[self.unit.lower()]
        known = self.crs is not None and self.crs.axis_info and not self.in_degrees
        return float(self.crs.axis_info[0].unit_conversion_factor) if known else None

    @property
    def height_metres(self) -> float | None:
        """The length of the unit of its heights, where that is stated."""
        if self.height_unit:
            return _METRES[self.height_unit.lower()]
        axes = [] if self.crs is None else self.crs.axis_info
        return float(axes[2].unit_conversion_factor) if len(axes) > 2 else None

    @property
    def stretch(self) -> np.ndarray:
        """The factors (3,) that take its coordinates into the unit of its plan."""
        ratio = self.height_metres / self.metres if self.metres and self.height_metres else 1.0
        return np.array([1, 1, 1 if abs(ratio - 1) < 1e-9 else ratio])

    @property
    def units(self) -> str:
        """In words."""
        if self.stretch[2] == 1:
            return self.unit
        return (
            f"{self.unit} in plan, {self.height_unit or self.crs.axis_info[2].unit_name} in height"
        )

    @property
    def in_one_unit(self) -> "System":
        """The system of a file whose heights are in the unit of its plan."""
        return self if self.stretch[2] == 1 else system_of(self.crs and plan_part(self.crs))

    @property
    def in_metres(self) -> "System":
        return self if self.crs is None else system_of(in_metres(self.crs))

    @property
    def in_degrees(self) -> bool:
        return self.crs is not None and self.crs.is_geographic


@dataclass(frozen=True, eq=False)
class SystemChoice:
    """Which coordinate system a moved file gets.

    It is the target's if that is known. Otherwise a file keeps its own if it stays in its place.
    """

    system: System | None = None
    keep: bool | None = None  # the user's word on the file's own
    whose: str = "taken from the reference"
    metres: float | None = None  # the length of the moved points' unit, where the poses state it

    def settle(
        self, own: System | None, before: np.ndarray, after: np.ndarray
    ) -> tuple[System | None, list[str]]:
        """The system for a file whose bounds (2, 3) go from `before` to `after`, and a
        note on it.
        """
        if self.system:
            return self.system, [f"coordinate system {self.whose}: {self.system.name}"]
        if own is None:
            return None, (["there is no coordinate system to keep"] if self.keep else [])
        if self.keep or (self.keep is None and overlap(before, after)):
            return own, [f"coordinate system kept: {own.name}"]
        why = ", since the points have left their old place" if self.keep is None else ""
        return None, [f"coordinate system dropped{why}: {own.name}"]


def crs_choice(option: str | None, target: System | None) -> SystemChoice:
    """The choice that the option `--crs` makes, given the target's system if that is known."""
    if option is None:
        return SystemChoice(target)
    if option.lower() in ("keep", "none", "drop"):
        return SystemChoice(keep=option.lower() == "keep")
    system = system_named(option)
    if system is None or system.crs is None:
        raise CloudregError(
            f"--crs must be keep, none, or a system such as EPSG:25832; got {option[:80]!r}"
        )
    if system.in_degrees:
        raise CloudregError(f"--crs {option}: is in degrees, and the moved points are lengths")
    if len(system.crs.axis_info) < 2:
        raise CloudregError(
            f"--crs {option}: has heights alone; join it to a plan's system, as EPSG:26915+5703"
        )
    return SystemChoice(system, whose="set")


def system_named(text: str) -> System | None:
    """The system that WKT, an authority's code or a PROJ string names; None for empty text."""
    if not text.strip():
        return None
    import pyproj

    try:
        return system_of(pyproj.CRS.from_user_input(text))
    except (pyproj.exceptions.CRSError, ValueError):
        return System("stated, but not understood")


def system_of(crs: Any, header: Any = None, unit: str = "", height_unit: str = "") -> System:
    if crs is None:
        return System("stated, but not understood", None, header, unit, height_unit)
    unit = unit or (crs.axis_info[0].unit_name if crs.axis_info else "")
    return System(crs.name, crs, header, unit, height_unit)


def plan_part(crs: Any) -> Any:
    return crs.sub_crs_list[0] if crs.is_compound else crs


def in_metres(crs: Any) -> Any:
    """The same projection and datums, with every axis in metres."""
    import pyproj

    def converted(part: dict[str, Any]) -> dict[str, Any]:
        part = {key: own for key, own in part.items() if key not in ("id", "ids")}
        if "source_crs" in part:
            return part | {"source_crs": converted(part["source_crs"])}
        if "components" in part:
            return part | {"components": [*map(converted, part["components"])]}
        axes = [axis | {"unit": "metre"} for axis in part["coordinate_system"]["axis"]]
        return part | {"coordinate_system": {**part["coordinate_system"], "axis": axes}}

    if crs.is_geographic or all(axis.unit_conversion_factor == 1 for axis in crs.axis_info):
        return crs
    return pyproj.CRS.from_json_dict(
        converted(crs.to_json_dict()) | {"name": f"{crs.name}, in metres"}
    )


def heights_note(own: System | None, converted: bool, converted_back: bool) -> list[str]:
    """What became of the heights of a file that has another unit for them than for its plan."""
    if own is None or own.stretch[2] == 1:
        return ["the heights are written in their system's unit"] if converted_back else []
    if not converted:
        return [f"it is in {own.units}, and is shifted in those units"]
    then = "in their system's unit" if converted_back else "so"
    return [f"it is in {own.units}; the heights are moved in {own.unit}, and written {then}"]


def in_metres_note(unit: float) -> list[str]:
    said = f"E57 is in metres, so the points are converted from {Unit.of_length(unit).name}"
    return [said] * (unit != 1)


def stretch_of(system: System | None) -> np.ndarray:
    return system.stretch if system else np.ones(3)


def overlap(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.all((a[0] <= b[1]) & (b[0] <= a[1])))
