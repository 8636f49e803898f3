"""The coordinate system of a LAS file, which moving the points makes stale."""

import copy
from collections.abc import Callable
from typing import Any

from laspy.vlrs.geotiff import create_geotiff_projection_vlrs
from laspy.vlrs.known import WktCoordinateSystemVlr

from cloudreg.io.systems import System, system_of

_WKT, _GEO_KEYS, _LINEAR_UNIT = 2112, 34735, 3076
_UNITS = {9001: "metre", 9002: "foot", 9003: "US survey foot"}


def system_in(header: Any) -> System | None:
    if not _records(header):
        return None
    # The unit's own key overrules the one that the system's code implies.
    keys = {
        key.id: key.value_offset for r in _records(header) for key in getattr(r, "geo_keys", [])
    }
    return system_of(_parsed(header), header, _UNITS.get(keys.get(_LINEAR_UNIT, 0), ""))


def state(header: Any, system: System | None) -> list[str]:
    """Write the coordinate system into the header.

    Point formats from 6 on need WKT, and readers of LAS before 1.4 expect GeoTIFF keys.
    """
    records = copy.deepcopy(_records(system.header)) if system and system.header else []
    remove_records(header, _describes_system)
    kinds, parsed = {record.record_id for record in records}, system.crs if system else None
    if header.version.minor < 4 and _GEO_KEYS not in kinds and _has_keys(parsed):
        records = create_geotiff_projection_vlrs(parsed)
    elif parsed is not None and _WKT not in kinds and (header.point_format.id >= 6 or not records):
        records = [WktCoordinateSystemVlr(parsed.to_wkt("WKT1_GDAL") or parsed.to_wkt())]
    header.vlrs.extend(records)
    if header.version.minor >= 4 and records:
        header.global_encoding.wkt = any(record.record_id == _WKT for record in records)
    return ["that coordinate system cannot be stated in LAS"] if system and not records else []


def remove_records(header: Any, unwanted: Callable[[Any], bool]) -> bool:
    """Remove records in place, since a new list would make laspy rebuild the extra dimensions."""
    removed = False
    for records in (header.vlrs, header.evlrs or []):
        kept = [record for record in records if not unwanted(record)]
        removed |= len(kept) < len(records)
        records[:] = kept
    return removed


def _has_keys(parsed: Any) -> bool:
    return parsed is not None and not parsed.is_compound and parsed.to_epsg() is not None


def _describes_system(record: Any) -> bool:
    return record.user_id == "LASF_Projection" or (record.user_id, record.record_id) == (
        "liblas",
        _WKT,
    )


def _records(header: Any) -> list[Any]:
    return [record for record in (*header.vlrs, *(header.evlrs or [])) if _describes_system(record)]


def _parsed(header: Any) -> Any:
    try:
        return header.parse_crs()
    except Exception:  # pyproj refuses the records of some ordinary files
        return None
