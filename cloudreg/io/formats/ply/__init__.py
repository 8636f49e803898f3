"""PLY, in ASCII and both byte orders. All but coordinates, normals and splats passes through."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Source, bounds, floats_suffice
from cloudreg.io.directions import not_turned
from cloudreg.io.faces import fans
from cloudreg.io.formats.ply.header import Header, read_header
from cloudreg.io.formats.ply.new import write_new
from cloudreg.io.formats.records import vertices
from cloudreg.io.formats.records.rows import Rows, read_rows
from cloudreg.io.motion import Motion
from cloudreg.io.returns import NoReturns
from cloudreg.io.systems import SystemChoice

__all__ = ["chunks", "describe", "others", "triangles", "write_moved", "write_new"]

_OF_MESHES = ("face", "edge", "tristrips")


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
    no_returns, further = _no_returns(source), others(source) if source.with_attributes else []
    return (vertices.cloud_of(rows, detail, no_returns, further) for rows in _vertices(source))


def triangles(source: Source) -> np.ndarray:
    with source.path.open("rb") as stream:
        header = read_header(stream)
        face = next((own for own in header.elements if own.name == "face" and own.count), None)
        lists = [k for k, own in enumerate(face.properties if face else ()) if own.length_kind]
        every = read_rows(stream, header.elements, header.byte_order) if lists else ()
        return fans(own for rows in every if rows.element is face for own in rows.lists(lists[0]))


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    box = bounds(motion.points(chunk.points) for chunk in chunks(source, Detail.POINTS))
    with source.path.open("rb") as stream, out.open("wb") as sink:
        header, no_returns = read_header(stream), _no_returns(source)
        widened = vertices.too_coarse(header.vertex, floats_suffice(box))
        sink.write(header.with_doubles(widened))
        for rows in read_rows(stream, header.elements, header.byte_order):
            sink.write(
                vertices.moved(rows, motion, widened, no_returns)
                if rows.element is header.vertex
                else rows.encoded({})
            )
    others = (own for own in header.elements if own is not header.vertex and own.count)
    names = [f"{element.name} {own.name}" for element in others for own in element.properties]
    notes = no_returns.notes + not_turned(vertices.unturned(header.vertex) + names, motion)
    return notes + ["coordinates are written as doubles, to keep their digits"] * bool(widened)


def _vertices(source: Source) -> Iterator[Rows]:
    with source.path.open("rb") as stream:
        header = read_header(stream)
        for rows in read_rows(stream, header.elements, header.byte_order):
            if rows.element is header.vertex:
                yield rows


def _no_returns(source: Source) -> NoReturns:
    is_mesh = any(own.name in _OF_MESHES and own.count for own in _header(source).elements)
    return NoReturns(None if is_mesh else lambda: map(vertices.stored_points, _vertices(source)))


def _header(source: Source) -> Header:
    with source.path.open("rb") as stream:
        return read_header(stream)
