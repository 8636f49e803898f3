"""The header of a PLY file."""

import re
from dataclasses import dataclass, field
from typing import BinaryIO

from cloudreg_kernels.errors import CloudregError

_MOST_BYTES = 1 << 20
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_KINDS = {
    name: kind
    for kind, names in {
        "i1": "char int8",
        "u1": "uchar uint8",
        "i2": "short int16",
        "u2": "ushort uint16",
        "i4": "int int32",
        "u4": "uint uint32",
        "i8": "int64",
        "u8": "uint64",
        "f4": "float float32",
        "f8": "double float64",
    }.items()
    for name in names.split()
}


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

    def find(self, *spellings: tuple[str, str, str]) -> list[int]:
        """The places of the first triple of scalars that is there, in any letter case."""
        places = {p.name.lower(): i for i, p in enumerate(self.properties) if not p.length_kind}
        for names in spellings:
            if all(name in places for name in names):
                return [places[name] for name in names]
        return []


@dataclass(frozen=True)
class Header:
    lines: list[bytes]  # as they stand in the file
    encoding: str
    elements: list[Element]
    vertex: Element
    coordinates: list[int]  # the places of x, y and z among the vertex's properties

    @property
    def byte_order(self) -> str:
        return _BYTE_ORDERS[self.encoding]

    def with_doubles(self, places: list[int]) -> bytes:
        """The same header, with those properties of the vertex declared double."""
        lines = list(self.lines)
        for line in (self.vertex.properties[place].line for place in places):
            lines[line] = re.sub(rb"^(\s*\S+\s+)\S+", rb"\1double", lines[line])
        return b"".join(lines)


def read_header(stream: BinaryIO) -> Header:
    """Parse the header, and leave the stream at the first byte of the body."""
    lines = _header_lines(stream)
    encoding = ""
    elements: list[Element] = []
    for number, line in enumerate(lines[1:-1], 1):
        words = line.decode(errors="replace").split()
        match words:
            case [] | ["comment" | "obj_info", *_]:
                pass
            case ["format", name, _] if name in _BYTE_ORDERS:
                encoding = name
            case ["element", name, count] if re.fullmatch("[0-9]{1,18}", count):
                elements.append(Element(name, int(count)))
            case ["property", "list", length, kind, name] if (
                elements and kind in _KINDS and _KINDS.get(length, "f")[0] != "f"
            ):
                elements[-1].properties.append(Property(name, _KINDS[kind], _KINDS[length], number))
            case ["property", kind, *name_words] if elements and kind in _KINDS and name_words:
                prop = Property(" ".join(name_words), _KINDS[kind], None, number)
                elements[-1].properties.append(prop)
            case _:
                raise CloudregError(
                    f"header line {number + 1} is not PLY: {' '.join(words)[:60]!r}"
                )
    if not encoding:
        raise CloudregError("the PLY header has no format line")
    vertex = next((element for element in elements if element.name.lower() == "vertex"), None)
    if vertex is None or not (coordinates := vertex.find(("x", "y", "z"))):
        raise CloudregError("the PLY header declares no vertex element with x, y and z")
    return Header(lines, encoding, elements, vertex, coordinates)


def _header_lines(stream: BinaryIO) -> list[bytes]:
    lines = [stream.readline(64)]
    if lines[0].startswith((b"\xff\xfe", b"\xfe\xff", b"p\0l\0", b"\0p\0l")):
        raise CloudregError("it is UTF-16 text; save a PLY file as ASCII or UTF-8")
    if lines[0].startswith(b"ply\r") and not lines[0].startswith((b"ply\r\n", b"ply\r\r\n")):
        raise CloudregError("its lines end in a bare CR; save a PLY file with LF or CRLF")
    if lines[0].removeprefix(b"\xef\xbb\xbf").strip().lower() != b"ply":
        raise CloudregError("it is not a PLY file: the first line must be 'ply'")
    while lines[-1].strip() != b"end_header":
        lines.append(stream.readline(_MOST_BYTES))
        if not lines[-1]:
            raise CloudregError("the file is truncated: its header has no end_header")
        if stream.tell() > _MOST_BYTES:
            raise CloudregError("the PLY header is longer than the limit of 1 MiB")
    return lines
