"""PLY, in ASCII and both byte orders. Whatever is not a coordinate or a normal passes through."""

from collections.abc import Iterator
from pathlib import Path

from cloudreg.io.cloud import Cloud, Detail, Source, bounds, floats_suffice
from cloudreg.io.formats.ply.header import Header, read_header
from cloudreg.io.formats.ply.new import write_new
from cloudreg.io.formats.records import vertices
from cloudreg.io.formats.records.rows import read_rows
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice

__all__ = ["chunks", "describe", "others", "write_moved", "write_new"]


def describe(source: Source) -> dict[str, str]:
    header = _header(source)
    return {
        "format": f"PLY, {header.encoding}",
        "elements": ", ".join(f"{element.name} ({element.count:,})" for element in header.elements),
        "attributes": ", ".join(prop.name for prop in header.vertex.properties),
    }


def others(source: Source) -> list[str]:
    header = _header(source)
    elements = [
        f"the {e.name} element" for e in header.elements if e is not header.vertex and e.count
    ]
    return vertices.others_of(header.vertex) + elements


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    with source.path.open("rb") as stream:
        header = read_header(stream)
        for rows in read_rows(stream, header.elements, header.byte_order):
            if rows.element is header.vertex:
                yield vertices.cloud_of(rows, detail)


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    box = bounds(motion.points(chunk.points) for chunk in chunks(source, Detail.POINTS))
    with source.path.open("rb") as stream, out.open("wb") as sink:
        header = read_header(stream)
        widened = vertices.too_coarse(header.vertex, floats_suffice(box))
        sink.write(header.with_doubles(widened))
        for rows in read_rows(stream, header.elements, header.byte_order):
            sink.write(
                vertices.moved(rows, motion, widened)
                if rows.element is header.vertex
                else rows.encoded({})
            )
    return ["coordinates are written as doubles, to keep their digits"] if widened else []


def _header(source: Source) -> Header:
    with source.path.open("rb") as stream:
        return read_header(stream)
