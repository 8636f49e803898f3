"""LAS and LAZ, through laspy."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Source
from cloudreg.io.formats.las import attributes, crs
from cloudreg.io.formats.las.extras import normal_fields, values
from cloudreg.io.formats.las.moving import write_moved
from cloudreg.io.formats.las.new import write_new
from cloudreg.io.formats.las.reading import Deleted, coordinates, header_of, records
from cloudreg.io.systems import System, stretch_of

__all__ = ["chunks", "describe", "others", "system", "write_moved", "write_new"]

_COLORS = ("red", "green", "blue")


def describe(source: Source) -> dict[str, str]:
    header = header_of(source.path)
    kind, own = "LAZ" if header.are_points_compressed else "LAS", crs.system_in(header)
    return {
        "format": f"{kind} {header.version}, point format {header.point_format.id}",
        "step": " ".join(f"{step:g}" for step in header.scales),
        "offsets": " ".join(repr(float(offset)) for offset in header.offsets),
        "coordinate system": own.name if own else "none",
        "unit": own.units if own and own.unit else "not stated",
        "attributes": ", ".join(header.point_format.dimension_names),
    }


def system(path: Path) -> System | None:
    return crs.system_in(header_of(path))


def others(source: Source) -> list[str]:
    header = header_of(source.path)
    held = {"X", "Y", "Z", "intensity", *_COLORS, *normal_fields(header)}
    return [name for name in header.point_format.dimension_names if name not in held]


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    header = header_of(source.path)
    normals = normal_fields(header) if detail == Detail.ALL else ()
    colored = detail == Detail.ALL and "red" in header.point_format.dimension_names
    full = _full_color(source.path) if colored else 1
    stretch, deleted = (
        stretch_of(crs.system_in(header) if source.in_one_unit else None),
        Deleted(source.path, header),
    )
    more = others(source) if source.with_attributes else []
    for array in records(source.path, detail):
        points = coordinates(header, array, stretch)
        points[deleted.rows(array)] = np.nan
        yield Cloud(
            points,
            values(header, array, _COLORS) / full if colored else None,
            values(header, array, normals) if normals else None,
            intensity=None if detail == Detail.POINTS else array["intensity"].astype(float),
            attributes=attributes.read(header, array, more) if more else {},
        )


def _full_color(path: Path) -> int:
    """The value of full brightness. The standard asks for 16 bits, but many writers use 8."""
    wide = any(array[name].max() > 255 for array in records(path) for name in _COLORS)
    return 65535 if wide else 255
