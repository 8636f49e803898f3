"""What a header says of its rows."""

from dataclasses import dataclass, field

MOST_HEADER_BYTES, MOST_PROPERTIES = 1 << 20, 4096


@dataclass(frozen=True)
class Property:
    name: str
    kind: str  # NumPy's code, without the byte order
    length_kind: str | None  # that of the length, if it is a list
    line: int  # its place in the header


@dataclass(frozen=True)
class Element:
    name: str
    count: int
    properties: list[Property] = field(default_factory=list)

    @property
    def has_lists(self) -> bool:
        return any(prop.length_kind for prop in self.properties)

    def find(self, *spellings: tuple[str, ...]) -> list[int]:
        """The places of the first set of scalars that is there, in any letter case."""
        places = {p.name.lower(): i for i, p in enumerate(self.properties) if not p.length_kind}
        for names in spellings:
            if all(name in places for name in names):
                return [places[name] for name in names]
        return []
