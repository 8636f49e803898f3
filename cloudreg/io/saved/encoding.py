"""Arrays and the records that hold them, as bytes: a line of JSON, and then the arrays' data.

Nothing in those bytes is run. They can name only the record types that the reader allows.
"""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

Zeros = Callable[[Any, np.dtype], np.ndarray]  # makes an array of a shape and a type

_MOST_BYTES = 1 << 28  # of one array
_PAGE = 4096  # bytes; whole pages of zeros at an array's end are left out


def encoded(value: Any, types: dict[str, type] | None = None) -> list[bytes | memoryview]:
    """The pieces of the encoding. A record's fields whose names start with `_` are left out.

    Args:
        types: Gets the types of the records, by name.
    """
    data: list[bytes | memoryview] = []
    tree = _tree(value, data, False, {} if types is None else types)
    return [json.dumps(tree).encode() + b"\n", *data]


def encoded_size(value: Any) -> int:
    """In bytes."""
    return sum(map(len, encoded(value)))


def digest(value: Any) -> str:
    """A name that only equal values share. A part that has a `fingerprint` is known by it."""
    data: list[bytes | memoryview] = []
    total = hashlib.sha256(json.dumps(_tree(value, data, True, {})).encode())
    for piece in data:
        total.update(piece)
    return total.hexdigest()[:32]


def decoded(whole: bytes, types: Mapping[str, type], zeros: Zeros = np.zeros) -> Any:
    """The value that was `encoded`. Wrong bytes raise a LookupError, TypeError or ValueError."""
    start = whole.index(b"\n") + 1

    def array(name: str, shape: list[int], size: int, is_scalar: bool) -> Any:
        nonlocal start
        dtype = np.dtype(name)
        if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize > _MOST_BYTES:
            raise ValueError(f"an array of {name} and the shape {shape} is not allowed")
        found = zeros(shape, dtype)
        found.reshape(-1).view(np.uint8)[:size] = np.frombuffer(whole, np.uint8, size, start)
        start += size
        return found[()] if is_scalar else found

    return _value(json.loads(whole[:start]), array, types)


def _value(tree: Any, array: Callable[..., Any], types: Mapping[str, type]) -> Any:
    # As a closure that calls itself, it would keep the bytes until the next search for cycles.
    if not isinstance(tree, list):
        return tree
    kind, *parts = tree
    if kind == "array":
        return array(*parts)
    items = [_value(part, array, types) for part in parts]
    return items if kind == "list" else tuple(items) if kind == "tuple" else types[kind](*items)


def _tree(
    value: Any, data: list[bytes | memoryview], by_fingerprint: bool, types: dict[str, type]
) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if by_fingerprint and hasattr(value, "fingerprint"):
        return value.fingerprint
    if is_dataclass(value):
        items = [getattr(value, own.name) for own in fields(value) if own.name[0] != "_"]
    elif isinstance(value, list | tuple):
        items = list(value)
    elif (array := np.asarray(value)).dtype == object:
        return ["list", *map(str, array.ravel())]
    else:
        raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        if len(raw) > _PAGE:
            used = np.flatnonzero(np.maximum.reduceat(raw, np.arange(0, len(raw), _PAGE)))
            raw = raw[: _PAGE * (used.max(initial=0) + 1)]
        data.append(raw.data)
        return ["array", array.dtype.str, array.shape, len(raw), isinstance(value, np.generic)]
    types[type(value).__name__] = type(value)
    return [type(value).__name__, *(_tree(item, data, by_fingerprint, types) for item in items)]
