"""A LAS file's extra dimensions: the normals among them, and the limits that they state."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

_NORMALS = (("nx", "ny", "nz"), ("normalx", "normaly", "normalz"))


def normal_fields(header: Any) -> tuple[str, ...]:
    """The extra dimensions that hold normals. Only their names tell."""
    names = {
        "".join(filter(str.isalpha, dimension.name.lower())): dimension.name
        for dimension in header.point_format.extra_dimensions
        if dimension.num_elements == 1
        and (dimension.dtype.kind in "fi" or dimension.offsets is not None)
    }
    found = next((triple for triple in _NORMALS if set(triple) <= names.keys()), ())
    return tuple(names[name] for name in found)


def values(header: Any, array: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The columns (n, names), with their scales and offsets applied."""
    scales, offsets = _scaling(header, names)
    return np.stack([array[name].astype(float) for name in names], axis=1) * scales + offsets


def put(header: Any, array: np.ndarray, names: Sequence[str], given: np.ndarray) -> None:
    """The inverse of `values`, in place."""
    scales, offsets = _scaling(header, names)
    for name, column in zip(names, ((given - offsets) / scales).T):
        if (kind := array.dtype[name]).kind != "f":
            column = np.clip(np.rint(np.nan_to_num(column)), np.iinfo(kind).min, np.iinfo(kind).max)
        array[name] = column


class Limits:
    """The least and greatest values of the extra dimensions, which laspy fills in wrongly.

    Args:
        header: Its limits are kept, except those of the dimensions that are `changing`.
    """

    def __init__(self, header: Any, changing: Sequence[str]) -> None:
        records = header.vlrs.get("ExtraBytesVlr")
        self._kept = copy.deepcopy([record.extra_bytes_structs for record in records])
        self._seen: dict[str, list[Any]] = {name: [] for name in changing}

    def take_in(self, array: np.ndarray) -> None:
        for name, seen in self._seen.items():
            seen += [f.reduce(array[name]) for f in (np.fmin, np.fmax)] if len(array) else []

    def state(self, header: Any) -> None:
        for record, entries in zip(header.vlrs.get("ExtraBytesVlr"), self._kept):
            record.extra_bytes_structs = entries
            for entry in entries:
                if seen := self._seen.get(entry.format_name()):
                    kind = seen[0].dtype.kind + "8"  # each limit is stored in eight bytes
                    np.frombuffer(entry._min, kind)[0] = np.fmin.reduce(seen)
                    np.frombuffer(entry._max, kind)[0] = np.fmax.reduce(seen)


def _scaling(header: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    dimensions = [header.point_format.dimension_by_name(name) for name in names]
    scales = [1.0 if own.scales is None else own.scales[0] or 1.0 for own in dimensions]
    offsets = [0.0 if own.offsets is None else own.offsets[0] for own in dimensions]
    return np.array(scales), np.array(offsets)
