"""Records of arrays, as `.npz`: the large arrays are its members, and one more holds the rest.

Nothing in such a file is run. It can name only the record types that the reader allows.
"""

import hashlib
import io
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import IO, Any

import numpy as np

Zeros = Callable[[Any, np.dtype], np.ndarray]  # makes an array of a shape and a type

_MOST_BYTES = 1 << 28  # of one array
_MOST_INLINE = 512  # numbers. A member of its own would cost a smaller array more than its text.
_BLOCK = 1024  # numbers; whole blocks of zeros at an array's end are padding, and are left out


@dataclass(frozen=True, eq=False)
class Flat:
    """A value as nested lists that JSON can hold, with its large arrays apart."""

    tree: Any
    arrays: list[np.ndarray] = field(default_factory=list)
    types: dict[str, type] = field(default_factory=dict)  # of its records, by name

    @classmethod
    def of(cls, value: Any, by_fingerprint: bool = False) -> "Flat":
        """A record's fields whose names start with `_` are left out."""
        parts = cls(None)
        return cls(parts._tree(value, by_fingerprint), parts.arrays, parts.types)

    @classmethod
    def load(cls, file: IO[bytes]) -> "Flat":
        with np.load(file) as members:
            if any(member.compress_type for member in members.zip.filelist):
                raise ValueError("nothing here is compressed")
            tree, *arrays = (members[f"arr_{k}"] for k in range(len(members)))
        return cls(json.loads(tree.tobytes()), arrays)

    @property
    def size(self) -> int:
        """Of the large arrays, in bytes."""
        return sum(array.nbytes for array in self.arrays)

    def save(self, file: IO[bytes]) -> None:
        np.savez(file, np.frombuffer(json.dumps(self.tree).encode(), np.uint8), *self.arrays)

    def as_bytes(self) -> bytes:
        self.save(stream := io.BytesIO())
        return stream.getvalue()

    def value(self, types: Mapping[str, type], zeros: Zeros = np.zeros) -> Any:
        """The value again. A wrong tree raises a LookupError, a TypeError or a ValueError."""
        return self._value(self.tree, types, zeros)

    def _tree(self, value: Any, by_fingerprint: bool) -> Any:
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
            numbers = self._numbers(array.ravel())
            return ["array", array.dtype.str, array.shape, isinstance(value, np.generic), numbers]
        self.types[type(value).__name__] = type(value)
        return [type(value).__name__, *(self._tree(item, by_fingerprint) for item in items)]

    def _numbers(self, numbers: np.ndarray) -> list[Any] | int:
        """The numbers themselves, or their place among the large arrays."""
        if len(numbers) <= _MOST_INLINE and numbers.dtype.kind != "c":
            return numbers.tolist()
        starts = np.arange(0, numbers.nbytes, _BLOCK * numbers.itemsize)
        used = np.flatnonzero(np.maximum.reduceat(numbers.view(np.uint8), starts))
        self.arrays.append(numbers[: _BLOCK * (used.max(initial=0) + 1)])
        return len(self.arrays) - 1

    def _value(self, tree: Any, types: Mapping[str, type], zeros: Zeros) -> Any:
        if not isinstance(tree, list):
            return tree
        kind, *parts = tree
        if kind != "array":
            items = [self._value(part, types, zeros) for part in parts]
            return (
                items if kind == "list" else (*items,) if kind == "tuple" else types[kind](*items)
            )
        name, shape, is_scalar, numbers = parts
        dtype = np.dtype(name)
        if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize > _MOST_BYTES:
            raise ValueError(f"an array of {name} and the shape {shape} is not allowed")
        numbers = numbers if isinstance(numbers, list) else self.arrays[numbers]
        array = zeros(shape, dtype)
        array.reshape(-1)[: len(numbers)] = numbers
        return array[()] if is_scalar else array


def digest(value: Any) -> str:
    """A name that only equal values share. A part that has a `fingerprint` is known by it."""
    flat = Flat.of(value, by_fingerprint=True)
    total = hashlib.sha256(json.dumps([flat.tree, [*map(len, flat.arrays)]]).encode())
    for array in flat.arrays:
        total.update(array.data)
    return total.hexdigest()[:32]
