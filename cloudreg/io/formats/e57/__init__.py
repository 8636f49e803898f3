"""E57, through libE57: any number of scans, each with a pose."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import areas
from cloudreg.io.cloud import Cloud, Detail, Source, bounds, move, valid
from cloudreg.io.formats.e57 import counts, moving, nodes, points
from cloudreg.io.formats.e57.new import write_new
from cloudreg.io.formats.e57.nodes import child, children
from cloudreg.io.motion import Motion
from cloudreg.io.systems import System, SystemChoice, in_metres_note, system_named

__all__ = ["chunks", "describe", "others", "stored_poses", "system", "write_moved", "write_new"]
_MARGIN = 0.5  # degrees round a system's area of use


def describe(source: Source) -> dict[str, str]:
    own = system(source.path)
    with nodes.opened(source.path) as image:
        return {
            "format": "E57",
            "scans": str(len(_scans(image))),
            "images": str(len(children(child(image.root(), "images2D")))),
            "coordinate system": own.name if own else "none",
            "attributes": ", ".join(_field_names(image)),
        }


def stored_poses(path: Path) -> list[np.ndarray]:
    with nodes.opened(path) as image:
        return [*map(nodes.pose_of, _scans(image))] or [np.eye(4)]


def scan_name(source: Source) -> str:
    with nodes.opened(source.path) as image:
        return "".join(
            str(nodes.value(x, "name", "")) for x in _scans(image)[source.scan or 0 :][:1]
        )


def system(path: Path) -> System | None:
    """E57 is in metres, whatever its system's unit. Files that break that rule are told by where
    their points lie.
    """
    with nodes.opened(path) as image:
        own = system_named(str(nodes.value(image.root(), "coordinateMetadata", "")))
    if own is None or own.crs is None or (metric := own.in_metres).crs is own.crs:
        return own
    if not areas.is_on_earth(own.crs):
        return metric
    runs = (valid(chunk.points)[:100] for chunk in chunks(Source(path), Detail.POINTS))
    some = next(filter(len, runs), np.empty((0, 3)))
    as_stated, as_metres = (
        not areas.outside(own.crs, areas.in_degrees(crs, some), _MARGIN).any()
        for crs in (own.crs, metric.crs)
    )
    return own if as_stated and not as_metres else metric


def others(source: Source) -> list[str]:
    with nodes.opened(source.path) as image:
        names = [*map(points.bare, filter(points.is_further, _field_names(image)))]
        return [*names, "the scanners' poses"] + (
            ["images"] if children(child(image.root(), "images2D")) else []
        )


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    counts.check(source.path)
    with nodes.opened(source.path) as image:
        scans = list(enumerate(_scans(image)))
        for number, scan in scans if source.scan is None else scans[source.scan :][:1]:
            table, pose = child(scan, "points"), nodes.pose_of(scan)
            fields, no_returns = nodes.fields_of(table), points.no_returns(source.path, number)
            more = [
                names if detail >= needed and points.has(fields, names) else []
                for names, needed in (
                    (points.COLORS, Detail.ALL),
                    (points.NORMALS, Detail.ALL),
                    (["intensity"], Detail.INTENSITY),
                )
            ]
            rest = points.further(fields) if source.with_attributes else []
            for raw in nodes.runs(
                image, table, points.place_fields(fields) + more[0] + more[1] + more[2] + rest
            ):
                colors, normals, intensity = (
                    points.columns(fields, raw, names) if names else None for names in more
                )
                yield Cloud(
                    move(pose, no_returns.marked(points.places(fields, raw))),
                    None if colors is None else colors / _full_color(scan, fields),
                    None if normals is None else normals @ pose[:3, :3].T,
                    intensity=None if intensity is None else intensity[:, 0],
                    attributes={
                        points.bare(name): points.typed(fields[name], raw[name]) for name in rest
                    },
                )


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    counts.check(source.path)
    own, boxes = system(source.path), []
    for scan in range(len(stored_poses(source.path)) if own else 0):
        if moved := motion.of_scan(scan):
            runs = (chunk.points for chunk in chunks(Source(source.path, scan), Detail.POINTS))
            boxes += [
                (bounds([run]), bounds([moved.points(run)]))
                for run in runs
                if np.isfinite(run).any()
            ]
    chosen, notes = crs_choice.settle(
        own, bounds(box[0] for box in boxes), bounds(box[1] for box in boxes)
    )
    before = (own and own.metres) or 1.0
    unit = crs_choice.metres or motion.unit_after(before) or (chosen and chosen.metres) or 1.0
    text = chosen.in_metres.wkt if chosen else ""
    is_kept = chosen is own and (own is None or own.crs is None or before == 1)
    notes += in_metres_note(unit)
    return (
        moving.copy_moved(source.path, out, motion.scaled(unit), None if is_kept else text) + notes
    )


def _scans(image: Any) -> list[Any]:
    return children(child(image.root(), "data3D"))


def _field_names(image: Any) -> list[str]:
    return list(
        dict.fromkeys(
            name for scan in _scans(image) for name in nodes.fields_of(child(scan, "points"))
        )
    )


def _full_color(scan: Any, fields: points.Fields) -> float:
    own = fields["colorRed"]
    widest = float(nodes.scaled(own, np.array(own.maximum())))
    return nodes.value(scan, "colorLimits/colorRedMaximum", 0) or (
        widest if 0 < widest <= 65535 else 1
    )
