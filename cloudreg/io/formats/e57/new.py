"""New E57 files, with coordinates as doubles and a scan for each station."""

import uuid
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57

from cloudreg.io.cloud import Extent, Pieces, bounds, filled, whole_numbers
from cloudreg.io.formats.e57 import nodes, points
from cloudreg.io.systems import System

_NORMALS_URI = "http://www.libe57.org/E57_NOR_surface_normals.txt"


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    with nodes.opened(out, "w") as image:
        image.extensionsAdd("", libe57.E57_V1_0_URI)
        image.extensionsAdd("nor", _NORMALS_URI)
        scans = libe57.VectorNode(image, True)
        root = {
            "formatName": "ASTM E57 3D Imaging Data File",
            "guid": _guid(),
            "versionMajor": 1,
            "versionMinor": 0,
        }
        root |= {
            "coordinateMetadata": system.in_metres.wkt if system else "",
            "data3D": scans,
            "images2D": libe57.VectorNode(image, True),
        }
        nodes.structure(image, root, image.root())
        for number, own in groupby(pieces, lambda piece: piece[0]):
            known = extent.scanners.get(number)
            pose = np.eye(4) if known is None else known
            scan, table = _scan(image, number, pose, extent)
            scans.append(scan)
            boxes = []
            with nodes.filling(image, table) as append:
                for _, cloud in own:
                    count, local = len(cloud.points), (cloud.points - pose[:3, 3]) @ pose[:3, :3]
                    boxes += [bounds([local])] if count else []
                    colors = whole_numbers(filled(cloud.colors, count, 3), 255)
                    normals = np.nan_to_num(filled(cloud.normals, count, 3)) @ pose[:3, :3]
                    parts = local, colors, normals
                    run = dict(
                        zip(points.CARTESIAN + points.COLORS + points.NORMALS, np.hstack(parts).T)
                    )
                    append(run | {"intensity": np.nan_to_num(filled(cloud.intensity, count))})
            ends = zip(("Minimum", "Maximum"), bounds(boxes).tolist())
            box = {axis + end: x for end, corner in ends for axis, x in zip("xyz", corner)}
            nodes.structure(image, {"cartesianBounds": box}, scan)
    return []


def _scan(image: Any, number: int, pose: np.ndarray, extent: Extent) -> tuple[Any, Any]:
    fields: dict[str, Any] = dict.fromkeys(points.CARTESIAN + points.NORMALS * extent.normals, 0.0)
    parts: dict[str, Any] = {
        "guid": _guid(),
        "name": f"scan {number}",
        "pose": nodes.pose_node(image, pose),
    }
    if extent.colors:
        fields |= {name: libe57.IntegerNode(image, 0, 0, 255) for name in points.COLORS}
        ends = {"Minimum": 0, "Maximum": 255}
        parts["colorLimits"] = {
            name + end: level for name in points.COLORS for end, level in ends.items()
        }
    if extent.intensity:
        fields["intensity"] = 0.0
        parts["intensityLimits"] = dict(
            zip(("intensityMinimum", "intensityMaximum"), map(float, extent.intensity))
        )
    table = libe57.CompressedVectorNode(
        image, nodes.structure(image, fields), libe57.VectorNode(image, True)
    )
    return nodes.structure(image, parts | {"points": table}), table


def _guid() -> str:
    return f"{{{uuid.uuid4()}}}"
