"""GeoTIFF's keys, in which LAS before 1.4 states its coordinate system."""

from collections.abc import Mapping
from typing import Any

from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct

from cloudreg.io.systems import plan_part

_MODEL, _GEODETIC, _PROJECTED, _VERTICAL = 1024, 2048, 3072, 4096
_GEOCENTRIC_UNIT, _PLAN_UNIT, _HEIGHT_UNIT = 2052, 3076, 4099
_IS_PROJECTED, _IS_GEOGRAPHIC, _IS_GEOCENTRIC = 1, 2, 3
_CODES = range(1024, 32767)  # the others are reserved, or defined by the user
_UNITS = {9001: ("metre", 1.0), 9002: ("foot", 0.3048), 9003: ("US survey foot", 1200 / 3937)}

Keys = Mapping[int, int]


def units(keys: Keys) -> tuple[str, str]:
    """The names of those in plan and in height. One that is not stated is empty."""
    plan, height = (_UNITS.get(keys.get(x, 0), ("", 0))[0] for x in (_PLAN_UNIT, _HEIGHT_UNIT))
    return plan, height


def crs_of(keys: Keys) -> Any:
    """pyproj's system for the keys' codes, or None if they define one of their own."""
    import pyproj

    is_projected = keys.get(_MODEL) == _IS_PROJECTED or keys.get(_PROJECTED, 0) != 0
    if (code := keys.get(_PROJECTED if is_projected else _GEODETIC, 0)) not in _CODES:
        return None
    return pyproj.CRS.from_epsg(code)


def completed(crs: Any, keys: Keys) -> Any:
    """The system with the keys' heights and units, which overrule those that its code implies."""
    import pyproj

    if crs is None or not crs.is_projected or len(crs.axis_info) > 2:
        return crs
    crs = _in_unit(crs, keys.get(_PLAN_UNIT, 0))
    try:
        heights = pyproj.CRS.from_epsg(keys.get(_VERTICAL, 0))
    except pyproj.exceptions.CRSError:
        heights = None
    if heights is None or not heights.is_vertical:
        if units(keys)[1] in ("", crs.axis_info[0].unit_name):
            return crs
        heights = pyproj.CRS('VERT_CS["heights",VERT_DATUM["unknown",2005],UNIT["metre",1]]')
    heights = _in_unit(heights, keys.get(_HEIGHT_UNIT, 0))
    return pyproj.crs.CompoundCRS(f"{crs.name} + {heights.name}", [crs, heights])


def record_of(crs: Any) -> Any:
    """The record of keys for the system, or None if a part of it has no EPSG code."""
    plan = plan_part(crs)
    if plan.is_projected:
        keys = {_MODEL: _IS_PROJECTED, _PROJECTED: plan.to_epsg(), _PLAN_UNIT: _unit_code(plan)}
    else:
        keys = {_MODEL: _IS_GEOCENTRIC if plan.is_geocentric else _IS_GEOGRAPHIC}
        keys |= {_GEODETIC: plan.to_epsg(), _GEOCENTRIC_UNIT: _unit_code(plan)}
    for heights in crs.sub_crs_list[1:]:
        keys |= {_VERTICAL: heights.to_epsg(), _HEIGHT_UNIT: _unit_code(heights)}
    if any(keys.get(x, _CODES[0]) not in _CODES for x in (_GEODETIC, _PROJECTED, _VERTICAL)):
        return None
    record = GeoKeyDirectoryVlr()
    record.geo_keys = [
        GeoKeyEntryStruct(id=key, tiff_tag_location=0, count=1, value_offset=value)
        for key, value in sorted(keys.items())
        if value
    ]
    record.geo_keys_header.number_of_keys = len(record.geo_keys)
    return record


def _unit_code(crs: Any) -> int | None:
    name = crs.axis_info[0].unit_name
    return next((code for code, own in _UNITS.items() if own[0] == name), None)


def _in_unit(crs: Any, code: int) -> Any:
    import pyproj

    if code not in _UNITS or code == _unit_code(crs) or crs.is_bound:
        return crs
    (name, metres), parts = _UNITS[code], crs.to_json_dict()
    parts.pop("id", None)
    parts["name"] += f" ({name})"
    parts["coordinate_system"].pop("id", None)
    for axis in parts["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(parts)
