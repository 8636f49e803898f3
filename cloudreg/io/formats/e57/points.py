"""A scan's points in its own frame, from the raw values of its fields."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57

from cloudreg.io.formats.e57 import nodes
from cloudreg.io.returns import NoReturns
from cloudreg_kernels.core.errors import CloudregError

CARTESIAN = [f"cartesian{axis}" for axis in "XYZ"]
SPHERICAL = [f"spherical{name}" for name in ("Range", "Azimuth", "Elevation")]
COLORS = [f"color{name}" for name in ("Red", "Green", "Blue")]
NORMALS = [f"nor:normal{axis}" for axis in "XYZ"]
PREFIX = "cloudreg"  # of fields for which the standard has no name

Fields = Mapping[str, Any]
Raw = Mapping[str, np.ndarray]


def has(fields: Fields, names: list[str]) -> bool:
    return set(names) <= fields.keys()


def is_further(name: str) -> bool:
    """Whether it is a field that a `Cloud` has no place of its own for."""
    held = [*CARTESIAN, *SPHERICAL, *COLORS, *NORMALS, "intensity"]
    return name not in held and "InvalidState" not in name


def further(fields: Fields) -> list[str]:
    return [k for k, x in fields.items() if is_further(k) and not isinstance(x, libe57.StringNode)]


def bare(name: str) -> str:
    return name.removeprefix(f"{PREFIX}:")


def typed(field: Any, raw: np.ndarray) -> np.ndarray:
    """A field's values, as the smallest integers that hold its range if it has whole numbers."""
    if not isinstance(field, libe57.IntegerNode):
        return nodes.scaled(field, raw)
    kind = np.result_type(*map(np.min_scalar_type, (field.minimum(), field.maximum())))
    return raw.astype(kind if kind.kind != "f" else "i8")


def columns(fields: Fields, raw: Raw, names: list[str]) -> np.ndarray:
    return np.stack([nodes.scaled(fields[name], raw[name]) for name in names], 1)


def place_fields(fields: Fields) -> list[str]:
    """The names of the three coordinates, and of the field that marks invalid points if there is
    one.
    """
    for kind, names in (("cartesian", CARTESIAN), ("spherical", SPHERICAL)):
        if has(fields, names):
            return names + ([f"{kind}InvalidState"] if f"{kind}InvalidState" in fields else [])
    raise CloudregError("a scan has neither cartesian nor spherical coordinates")


def places(fields: Fields, raw: Raw) -> np.ndarray:
    """The points' Cartesian coordinates, with NaN for an invalid point."""
    names = place_fields(fields)
    points = columns(fields, raw, names[:3])
    if names[0] in SPHERICAL:
        reach, azimuth, elevation = points.T
        level = reach * np.cos(elevation)
        points = np.c_[level * np.cos(azimuth), level * np.sin(azimuth), reach * np.sin(elevation)]
    for state in names[3:]:
        points[raw[state] != 0] = np.nan
    return points


def no_returns(path: Path, scan: int) -> NoReturns:
    def every() -> Iterator[np.ndarray]:
        with nodes.opened(path) as image:  # anew, since an open file allows one reader
            table = nodes.child(nodes.child(nodes.child(image.root(), "data3D"), scan), "points")
            fields = nodes.fields_of(table)
            yield from (places(fields, x) for x in nodes.runs(image, table, place_fields(fields)))

    return NoReturns(every)


def spherical(points: np.ndarray) -> np.ndarray:
    x, y, z = points.T
    return np.c_[np.linalg.norm(points, axis=1), np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]
