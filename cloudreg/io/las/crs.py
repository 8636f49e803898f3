"""The coordinate system of a LAS file, which moving the points makes stale."""

import copy
from collections.abc import Callable
from typing import Any

from laspy.vlrs.geotiff import create_geotiff_projection_vlrs
from laspy.vlrs.known import WktCoordinateSystemVlr

_WKT, _GEO_KEYS = 2112, 34735


def name_of(header: Any) -> str:
    if not _records(header):
        return "none"
    parsed = _parsed(header)
    return "stated, but not understood" if parsed is None else parsed.name


def settle(header: Any, frame: Any, overlaps_old_bounds: bool) -> list[str]:
    """Take the system of the header `frame`; failing that, keep its own only if it stayed put."""
    own = name_of(header)
    if frame is not None and _records(frame):
        remove_records(header, _describes_system)
        _adopt(header, frame)
        return [f"coordinate system taken from the reference: {name_of(header)}"]
    if not _records(header):
        return []
    if overlaps_old_bounds:
        return [f"coordinate system kept: {own}"]
    remove_records(header, _describes_system)
    return [f"coordinate system dropped, since the points have left their old place: {own}"]


def remove_records(header: Any, unwanted: Callable[[Any], bool]) -> bool:
    """In place: assigning a new list would make laspy rebuild the extra dimensions."""
    removed = False
    for records in (header.vlrs, header.evlrs or []):
        kept = [record for record in records if not unwanted(record)]
        removed |= len(kept) < len(records)
        records[:] = kept
    return removed


def _adopt(header: Any, frame: Any) -> None:
    """Point formats from 6 on need WKT, and readers of LAS before 1.4 expect GeoTIFF keys."""
    records = copy.deepcopy(_records(frame))
    kinds, parsed = {record.record_id for record in records}, _parsed(frame)
    if parsed is not None and header.point_format.id >= 6 and _WKT not in kinds:
        records = [WktCoordinateSystemVlr(parsed.to_wkt())]
    elif header.version.minor < 4 and _GEO_KEYS not in kinds and _has_keys(parsed):
        records = create_geotiff_projection_vlrs(parsed)
    header.vlrs.extend(records)
    if header.version.minor >= 4:
        header.global_encoding.wkt = any(record.record_id == _WKT for record in records)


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
