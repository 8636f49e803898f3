"""Whether a scan holds more points than it declares. libE57 would stop at the declared number."""

import re
import struct
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from pye57 import libe57

from cloudreg.io.formats.e57 import nodes
from cloudreg.io.formats.e57.nodes import child, children
from cloudreg_kernels.core.errors import CloudregError

_PAGE, _PAYLOAD = 1024, 1020  # bytes; the rest of a page is its checksum
_DATA_PACKET = 1
_PADDING = 64  # bits, to which a writer may fill a stream's last word


def check(path: Path) -> None:
    facts = path.stat()
    _check(path, facts.st_ino, facts.st_size, facts.st_mtime_ns)


@lru_cache(16)
def _check(path: Path, *_: int) -> None:
    with nodes.opened(path) as image, path.open("rb") as stream:
        tables = [child(scan, "points") for scan in children(child(image.root(), "data3D"))]
        start, length = struct.unpack("<24xQQ", stream.read(40))
        xml = _read(stream, _logical(start), length)
        offsets = re.findall(rb"<points\s[^>]*fileOffset=[\"']([0-9]+)", xml)
        for number, (table, offset) in enumerate(
            zip(tables, offsets * (len(offsets) == len(tables)))
        ):
            bits = [*map(_bits, nodes.fields_of(table).values())]
            if widest := max(bits, default=0):
                stored = 8 * _stream_length(stream, int(offset), bits.index(widest))
                if stored - table.childCount() * widest >= max(_PADDING, widest):
                    raise CloudregError(
                        f"the file is damaged: scan {number} declares {table.childCount()} points, "
                        f"but there are {stored // widest}"
                    )


def _bits(field: Any) -> int:
    if isinstance(field, libe57.FloatNode):
        return 64 if field.precision() == libe57.E57_DOUBLE else 32
    is_text = isinstance(field, libe57.StringNode)
    return 0 if is_text else (field.maximum() - field.minimum()).bit_length()


def _stream_length(stream: BinaryIO, section: int, field: int) -> int:
    """The bytes of one field, over all the packets of a section. Damage is left to libE57."""
    length, first = struct.unpack("<8xQQ", _read(stream, _logical(section), 24).ljust(24, b"\0"))
    place, end, total, size = _logical(first), _logical(section) + length, 0, 8 + 2 * field
    while first and place + size <= end and len(head := _read(stream, place, size)) == size:
        kind, last, count = struct.unpack_from("<BxHH", head)
        if last % 4 != 3:
            break
        total += int.from_bytes(head[-2:], "little") * (kind == _DATA_PACKET and field < count)
        place += last + 1
    return total


def _logical(offset: int) -> int:
    return offset // _PAGE * _PAYLOAD + offset % _PAGE


def _read(stream: BinaryIO, start: int, length: int) -> bytes:
    """Bytes of the file as it would be without its checksums."""
    page, skip = divmod(start, _PAYLOAD)
    stream.seek(min(page * _PAGE, 1 << 40))
    pages = stream.read(((skip + length) // _PAYLOAD + 1) * _PAGE)
    payloads = (pages[at : at + _PAYLOAD] for at in range(0, len(pages), _PAGE))
    return b"".join(payloads)[skip : skip + length]
