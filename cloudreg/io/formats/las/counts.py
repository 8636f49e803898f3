"""Points that a header does not count, as a writer that was never closed leaves them."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import lazrs
import numpy as np

from cloudreg_kernels.core.errors import CloudregError

_READ_AHEAD = 8  # bytes at the end of a LAZ chunk, of which its last point needs some


def check_no_more(path: Path, header: Any) -> None:
    """Refuse a file that holds more points than it declares."""
    with path.open("rb") as stream:
        count = _compressed if header.are_points_compressed else _plain
        if found := count(stream, header, path.stat().st_size):
            raise CloudregError(
                f"the header declares {header.point_count} points, but the file holds {found}; "
                "was its writer closed? Repair the count, as `lasinfo -repair_counters` does"
            )


def _plain(stream: BinaryIO, header: Any, size: int) -> str | None:
    start, width = header.offset_to_point_data, header.point_format.size
    later = [header.start_of_waveform_data_packet_record]
    later += [header.start_of_first_evlr] if header.number_of_evlrs else []
    room, rest = divmod(min([size, *(x for x in later if x >= start)]) - start, width)
    if room <= header.point_count:
        return None
    stream.seek(start + header.point_count * width)
    following = stream.read(min(room - header.point_count, 10_000) * width)
    # Some writers pad a file, or append an index to it.
    place = np.frombuffer(following, "<i4", 3) * header.scales + header.offsets
    is_near = np.abs(place - header.mins).max() <= 10 * np.max(header.maxs - header.mins)
    are_points = any(following) and (is_near or not rest or not header.point_count)
    return str(room) if are_points else None


def _compressed(stream: BinaryIO, header: Any, size: int) -> str | None:
    (record,) = header.vlrs.get("LasZipVlr")
    layout, start = lazrs.LazVlr(record.record_data), header.offset_to_point_data
    width = layout.item_size()
    stream.seek(start)
    if not header.point_count:  # the table of chunks may never have been written
        table = int.from_bytes(stream.read(8), "little", signed=True)
        end = table if start < table <= size else header.start_of_first_evlr or size
        return "some" if end - start > 8 + width + 64 else None
    chunks = lazrs.read_chunk_table(stream, layout)
    chunks = [chunk for chunk in chunks if chunk[1] > width]
    before = sum(count for count, _ in chunks[:-1])
    stream.seek(start + 8 + sum(length for _, length in chunks[:-1]))
    data = stream.read(chunks[-1][1])
    if layout.uses_variable_size_chunks():
        total = before + chunks[-1][0]
    elif header.point_format.id >= 6:  # its count follows the chunk's first point
        total = before + struct.unpack_from("<I", data, width)[0]
    else:
        last = header.point_count - before
        is_more = last <= 0 or _decodes(data[:-_READ_AHEAD], last, record, width)
        return f"more, up to {before + chunks[-1][0]}" if is_more else None
    return str(total) if total > header.point_count else None


def _decodes(data: bytes, count: int, record: Any, width: int) -> bool:
    """Whether so many points can be had from these bytes."""
    try:
        points, table = bytearray(count * width), [(count, len(data))]
        lazrs.decompress_points_with_chunk_table(data, record.record_data, points, table)
    except lazrs.LazrsError:
        return False
    return True
