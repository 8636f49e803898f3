"""The header of a PLY file."""

import re
from dataclasses import dataclass
from typing import BinaryIO

from cloudreg.io.formats.records.elements import (
    MOST_HEADER_BYTES,
    MOST_PROPERTIES,
    Element,
    Property,
)
from cloudreg_kernels.core.errors import CloudregError

_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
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
class Header:
    lines: list[bytes]  # as they stand in the file
    encoding: str
    elements: list[Element]
    vertex: Element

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
    if sum(len(element.properties) for element in elements) > MOST_PROPERTIES:
        raise CloudregError(
            f"the header declares more than the limit of {MOST_PROPERTIES} properties"
        )
    if not encoding:
        raise CloudregError("the PLY header has no format line")
    vertex = next((element for element in elements if element.name.lower() == "vertex"), None)
    if vertex is None or not vertex.find(("x", "y", "z")):
        raise CloudregError("the PLY header declares no vertex element with x, y and z")
    return Header(lines, encoding, elements, vertex)


def _header_lines(stream: BinaryIO) -> list[bytes]:
    lines = [stream.readline(64)]
    if lines[0].startswith((b"\xff\xfe", b"\xfe\xff", b"p\0l\0", b"\0p\0l")):
        raise CloudregError("it is UTF-16 text; save a PLY file as ASCII or UTF-8")
    if lines[0].startswith(b"ply\r") and not lines[0].startswith((b"ply\r\n", b"ply\r\r\n")):
        raise CloudregError("its lines end in a bare CR; save a PLY file with LF or CRLF")
    if lines[0].removeprefix(b"\xef\xbb\xbf").strip().lower() != b"ply":
        raise CloudregError("it is not a PLY file: the first line must be 'ply'")
    while lines[-1].strip() != b"end_header":
        lines.append(stream.readline(MOST_HEADER_BYTES))
        if not lines[-1]:
            raise CloudregError("the file is truncated: its header has no end_header")
        if stream.tell() > MOST_HEADER_BYTES:
            raise CloudregError("the PLY header is longer than the limit of 1 MiB")
    return lines
