"""E57, through libE57: any number of scans, each with a pose."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Source, bounds, move
from cloudreg.io.formats.e57 import moving, nodes, points
from cloudreg.io.formats.e57.new import write_new
from cloudreg.io.formats.e57.nodes import child, children
from cloudreg.io.motion import Motion
from cloudreg.io.systems import System, SystemChoice, system_named

__all__ = ["chunks", "describe", "others", "stored_poses", "system", "write_moved", "write_new"]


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


def system(path: Path) -> System | None:
    with nodes.opened(path) as image:
        return system_named(str(nodes.value(image.root(), "coordinateMetadata", "")))


def others(source: Source) -> list[str]:
    held = [*points.CARTESIAN, *points.SPHERICAL, *points.COLORS, *points.NORMALS, "intensity"]
    with nodes.opened(source.path) as image:
        names = [
            name for name in _field_names(image) if name not in held and "InvalidState" not in name
        ]
        return [*names, "the scanners' poses"] + (
            ["images"] if children(child(image.root(), "images2D")) else []
        )


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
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
            for raw in nodes.runs(
                image, table, points.place_fields(fields) + more[0] + more[1] + more[2]
            ):
                colors, normals, intensity = (
                    points.columns(fields, raw, names) if names else None for names in more
                )
                yield Cloud(
                    move(pose, no_returns.marked(points.places(fields, raw))),
                    None if colors is None else colors / _full_color(scan, fields),
                    None if normals is None else normals @ pose[:3, :3].T,
                    intensity=None if intensity is None else intensity[:, 0],
                )


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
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
    new = chosen.in_one_unit if chosen and motion.in_one_unit else chosen
    text = None if chosen is own else new.wkt if new else ""
    return moving.copy_moved(source.path, out, motion, text) + notes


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
