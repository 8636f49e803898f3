"""Rows that are points: reading what a `Cloud` holds, moving them, and making new ones."""

import re
from collections.abc import Iterator

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Extent, Pieces, filled
from cloudreg.io.formats.records import splats
from cloudreg.io.formats.records.elements import Element
from cloudreg.io.formats.records.rows import Rows
from cloudreg.io.motion import Motion
from cloudreg.io.returns import NoReturns

_NORMALS = (
    ("nx", "ny", "nz"),
    ("normal_x", "normal_y", "normal_z"),
    ("normalx", "normaly", "normalz"),
)
_COLORS = (
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
)
_INTENSITY = (("intensity",), ("scalar_intensity",))
XYZ = ("x", "y", "z")
_TAKEN = {*XYZ, *_NORMALS[0], *_NORMALS[1], *_COLORS[0], "rgb", "intensity", "station"}

Fields = list[tuple[str, str]]


def stored_points(rows: Rows) -> np.ndarray:
    return rows.values(rows.element.find(XYZ))


def cloud_of(rows: Rows, detail: Detail, no_returns: NoReturns, further: list[str]) -> Cloud:
    element, points = rows.element, no_returns.marked(stored_points(rows))
    if detail == Detail.POINTS:
        return Cloud(points)
    if detail == Detail.INTENSITY:
        places = element.find(*_INTENSITY)
        return Cloud(points, intensity=rows.values(places)[:, 0] if places else None)
    colors, normals, intensity = (
        rows.values(places) if (places := element.find(*names)) else None
        for names in (_COLORS, _NORMALS, _INTENSITY)
    )
    if colors is not None:
        kind = element.properties[element.find(*_COLORS)[0]].kind
        colors /= 1 if kind[0] == "f" else 65535 if kind == "u2" else 255
    shades = None if intensity is None else intensity[:, 0]
    return Cloud(points, colors, normals, 0, shades, attributes=_attributes(rows, further))


def _attributes(rows: Rows, names: list[str]) -> dict[str, np.ndarray]:
    """Those of these properties that are single numbers, each in its own type."""
    scalars = {
        p.name: (k, p.kind) for k, p in enumerate(rows.element.properties) if not p.length_kind
    }
    wanted = {name: scalars[name] for name in names if name in scalars}
    if not wanted:
        return {}
    values = rows.values([place for place, _ in wanted.values()]).T
    with np.errstate(all="ignore"):
        return {name: own.astype(kind) for (name, (_, kind)), own in zip(wanted.items(), values)}


def others_of(element: Element) -> list[str]:
    held = [
        place for names in ((XYZ,), _COLORS, _NORMALS, _INTENSITY) for place in element.find(*names)
    ]
    return list(dict.fromkeys(p.name for i, p in enumerate(element.properties) if i not in held))


def unturned(element: Element) -> list[str]:
    """The names of the properties that `moved` leaves as they are."""
    turned = {*element.find(XYZ), *element.find(*_NORMALS), *splats.places(element)}
    return [own.name for place, own in enumerate(element.properties) if place not in turned]


def too_coarse(element: Element, floats_do: bool) -> list[int]:
    """The coordinates that must become doubles."""
    fine = ("f8", "f4") if floats_do else ("f8",)
    return [place for place in element.find(XYZ) if element.properties[place].kind not in fine]


def moved(rows: Rows, motion: Motion, widened: list[int], no_returns: NoReturns) -> bytes:
    places, normals = rows.element.find(XYZ), rows.element.find(*_NORMALS)
    points = no_returns.marked(stored := rows.values(places))
    valid = np.isfinite(points).all(1, keepdims=True)
    columns = dict(zip(places, np.where(valid, motion.points(points), stored).T))
    columns |= splats.moved(rows, points, motion)
    if normals:
        columns.update(zip(normals, motion.vectors(points, rows.values(normals)).T))
    return rows.encoded({i: _typed(rows.element, i, v, widened) for i, v in columns.items()})


def new_rows(
    pieces: Pieces, fields: Fields, normals: tuple[str, ...]
) -> Iterator[tuple[np.ndarray, Cloud]]:
    """Records of those fields, with all but the colours filled in."""
    for number, cloud in pieces:
        rows, count = np.zeros(len(cloud.points), fields), len(cloud.points)
        columns = dict(zip(XYZ, cloud.points.T)) | dict(
            zip(normals, filled(cloud.normals, count, 3).T)
        )
        columns |= {
            _plain(name): values
            for name, values in cloud.attributes.items()
            if _plain(name) not in _TAKEN
        }
        columns |= {"intensity": filled(cloud.intensity, count), "station": np.array(number)}
        for name in columns.keys() & dict(fields).keys():
            rows[name] = columns[name]
        yield rows, cloud


def new_fields(extent: Extent, coordinate: str, normals: tuple[str, ...]) -> Fields:
    fields = [(axis, coordinate) for axis in XYZ] + [
        (name, "<f4") for name in normals if extent.normals
    ]
    # PLY has no integers of 64 bits.
    more = {
        _plain(name): "<f8" if ends.itemsize == 8 else ends.dtype.newbyteorder("<").str.lstrip("|")
        for name, ends in extent.attributes.items()
        if _plain(name) not in _TAKEN
    }
    return (
        fields
        + ([("intensity", "<f4")] if extent.intensity else [])
        + ([("station", "<i4")] if extent.numbered else [])
        + [*more.items()]
    )


def _plain(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name, flags=re.ASCII) or "_"


def _typed(element: Element, index: int, values: np.ndarray, widened: list[int]) -> np.ndarray:
    kind = np.dtype("f8" if index in widened else element.properties[index].kind)
    if kind.kind != "f":
        values = np.clip(np.rint(np.nan_to_num(values)), np.iinfo(kind).min, np.iinfo(kind).max)
    with np.errstate(all="ignore"):
        return values.astype(kind)
