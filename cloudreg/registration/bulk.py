"""The large arrays of a station, which may be at hand, on disk, or on a worker of a cluster."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, TypeVar

from cloudreg.batch.padding import lasting_zeros
from cloudreg.io.saved.archive import Flat

Value = TypeVar("Value")
Record = TypeVar("Record", bound=Any)  # a dataclass, of which some fields are `Bulk`


class Elsewhere(ABC):
    @abstractmethod
    def fetch(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Bulk(Generic[Value]):
    content: Value | Elsewhere

    @property
    def value(self) -> Value:
        return self.content.fetch() if isinstance(self.content, Elsewhere) else self.content

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels without its caches and its padding."""
        flat = Flat.of(self.value)
        return unpacked, (flat.as_bytes(), flat.types)


def unpacked(whole: bytes, types: dict[str, type]) -> Bulk:
    return Bulk(Flat.load(io.BytesIO(whole)).value(types, lasting_zeros))


def with_bulk(record: Record, content: Callable[[str, Bulk], Any]) -> Record:
    """The record with new content in each `Bulk`, given the field's name and the old one."""
    parts = {own.name: getattr(record, own.name) for own in fields(record)}
    changed = {k: Bulk(content(k, part)) for k, part in parts.items() if isinstance(part, Bulk)}
    return replace(record, **changed)


def at_hand(record: Record) -> Record:
    return with_bulk(record, lambda _, bulk: bulk.value)
