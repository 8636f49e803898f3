"""The coordinate system of a LAS file, which moving the points makes stale."""

import copy
from collections.abc import Callable
from typing import Any

from laspy.vlrs.known import WktCoordinateSystemVlr

from cloudreg.io.formats.las import geokeys
from cloudreg.io.systems import System, system_of

_WKT, _GEO_KEYS = 2112, 34735


def system_in(header: Any) -> System | None:
    if not (records := _records(header)):
        return None
    entries = (key for record in records for key in getattr(record, "geo_keys", []))
    keys = {key.id: key.value_offset for key in entries if key.tiff_tag_location == 0}
    return system_of(_parsed(records, keys), header, *geokeys.units(keys))


def state(header: Any, system: System | None) -> list[str]:
    """Write the coordinate system into the header.

    Point formats from 6 on need WKT, and readers of LAS before 1.4 expect GeoTIFF keys.
    """
    records = copy.deepcopy(_records(system.header)) if system and system.header else []
    remove_records(header, _describes_system)
    kinds, parsed = {record.record_id for record in records}, system.crs if system else None
    needs_wkt = header.point_format.id >= 6
    wants_keys = parsed is not None and header.version.minor < 4 and _GEO_KEYS not in kinds
    if wants_keys and (keys := geokeys.record_of(parsed)):
        records = [keys]
    elif _WKT not in kinds and (needs_wkt or not records):
        text = parsed and _wkt(parsed)
        records = [WktCoordinateSystemVlr(text)] if text else []
    header.vlrs.extend(records)
    if header.version.minor >= 4:
        header.global_encoding.wkt = needs_wkt or any(x.record_id == _WKT for x in records)
    lost = system and not records
    return ["that coordinate system cannot be stated in this LAS file, so it has none"] * bool(lost)


def remove_records(header: Any, unwanted: Callable[[Any], bool]) -> bool:
    """Remove records in place, since a new list would make laspy rebuild the extra dimensions."""
    removed = False
    for records in (header.vlrs, header.evlrs or []):
        kept = [record for record in records if not unwanted(record)]
        removed |= len(kept) < len(records)
        records[:] = kept
    return removed


def _wkt(crs: Any) -> str:
    """The first version, which LAS asks for, unless that cannot express the system."""
    import pyproj

    try:
        return crs.to_wkt("WKT1_GDAL") or crs.to_wkt()
    except pyproj.exceptions.CRSError:
        return crs.to_wkt()


def _describes_system(record: Any) -> bool:
    return record.user_id == "LASF_Projection" or (record.user_id, record.record_id) == (
        "liblas",
        _WKT,
    )


def _records(header: Any) -> list[Any]:
    return [record for record in (*header.vlrs, *(header.evlrs or [])) if _describes_system(record)]


def _parsed(records: list[Any], keys: geokeys.Keys) -> Any:
    import pyproj

    text = next((own.string for own in records if getattr(own, "string", "").strip()), None)
    try:
        return geokeys.completed(pyproj.CRS(text) if text else geokeys.crs_of(keys), keys)
    except pyproj.exceptions.CRSError:  # pyproj refuses the records of some ordinary files
        return None
