"""The further attributes of LAS points, on their way into a new file."""

from collections.abc import Collection, Mapping
from typing import Any

import laspy
import numpy as np

from cloudreg.io.cloud import MOVING

_NOISE = 7  # the class
_SCAN_ANGLE_STEP = 0.006  # degrees, from point format 6 on
_NOT_CARRIED = {"point_source_id", *laspy.point.dims.WAVEFORM_FIELDS_NAMES}
_MOST_EXTRA, _LONGEST_NAME = 300, 32


def read(header: Any, array: np.ndarray, wanted: Collection[str]) -> dict[str, np.ndarray]:
    record, found = laspy.PackedPointRecord(array, header.point_format), {}
    for own in header.point_format.dimensions:
        if own.name not in wanted or own.name in _NOT_CARRIED or own.num_elements > 1:
            continue
        found[own.name] = (
            array[own.name]
            if own.name in (array.dtype.names or ())
            else np.asarray(record[own.name])
        )
        if own.scales is not None and own.offsets is not None:
            found[own.name] = found[own.name] * (own.scales[0] or 1) + own.offsets[0]
    if "scan_angle_rank" in found:
        found["scan_angle"] = np.rint(found.pop("scan_angle_rank") / _SCAN_ANGLE_STEP).astype("i2")
    return found


def make_room(header: Any, ranges: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Add extra bytes for what the point format cannot hold, and return each attribute's field."""
    standard = {own.name: own for own in header.point_format.dimensions}
    fields, extra = {}, list[Any]()
    for name, (low, high) in ranges.items():
        own = standard.get(name)
        is_whole = own and (low.dtype.kind != "f" or own.kind == laspy.DimensionKind.FloatingPoint)
        if own and is_whole and name not in _NOT_CARRIED and own.min <= low and high <= own.max:
            fields[name] = name
            continue
        field = (f"{name}_" if own else name).encode()[:_LONGEST_NAME].decode(errors="ignore")
        if name != MOVING and field not in fields.values() and len(extra) < _MOST_EXTRA:
            fields[name] = field
            extra.append(laspy.ExtraBytesParams(field, low.dtype))
    header.add_extra_dims(extra)
    return fields


def put(rows: Any, values: Mapping[str, np.ndarray], fields: Mapping[str, str]) -> None:
    """Fill a record's fields. What moved becomes withheld noise."""
    for name in fields.keys() & values.keys():
        rows[fields[name]] = values[name]
    # Readers reject a zero for the number of a return, or of all.
    returns = rows.array["bit_fields"]
    returns |= (returns & 0x0F == 0).view(np.uint8) | (returns < 0x10).view(np.uint8) << 4
    if MOVING in values:
        marked = np.flatnonzero(values[MOVING])
        rows.array["classification"][marked] = _NOISE
        rows.array["classification_flags"][marked] |= 4
