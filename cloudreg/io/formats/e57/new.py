"""New E57 files, with a scan for each station."""

import re
import uuid
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57

from cloudreg.io.cloud import Cloud, Extent, Pieces, bounds, filled, whole_numbers
from cloudreg.io.formats.e57 import nodes, points
from cloudreg.io.systems import System

_NORMALS_URI = "http://www.libe57.org/E57_NOR_surface_normals.txt"
_OWN_URI = "urn:cloudreg:attributes"
_STANDARD = ("rowIndex", "columnIndex", "returnIndex", "returnCount", "timeStamp")
_STANDARD += ("isIntensityInvalid", "isColorInvalid", "isTimeStampInvalid")  # type: ignore[assignment]
_STEP = 1e-6  # metres, of a delivery's coordinates


def begin(image: Any, system: str) -> tuple[Any, Any]:
    """Write the root of a new file, and return its lists of scans and of images."""
    image.extensionsAdd("", libe57.E57_V1_0_URI)
    image.extensionsAdd("nor", _NORMALS_URI)
    lists = {name: libe57.VectorNode(image, True) for name in ("data3D", "images2D")}
    root = {"formatName": "ASTM E57 3D Imaging Data File", "guid": guid()}
    version = {"versionMajor": 1, "versionMinor": 0, "coordinateMetadata": system}
    nodes.structure(image, root | version | lists, image.root())
    return lists["data3D"], lists["images2D"]


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    with nodes.opened(out, "w") as image:
        scans, _ = begin(image, system.in_metres.wkt if system else "")
        if extent.attributes:
            image.extensionsAdd(points.PREFIX, _OWN_URI)
        pieces = (piece for piece in pieces if len(piece[1].points) or not extent.is_delivery)
        for number, own in groupby(pieces, lambda piece: piece[0]):
            known = extent.scanners.get(number)
            pose = np.eye(4) if known is None else known
            first = next(own)
            more = _further(extent, first[1])
            scan, table = _scan(image, number, pose, extent, more)
            scans.append(scan)
            boxes = []
            with nodes.filling(image, table) as append:
                for _, cloud in chain([first], own):
                    count, local = len(cloud.points), (cloud.points - pose[:3, 3]) @ pose[:3, :3]
                    local = np.rint(local / _STEP) if extent.is_delivery else local
                    boxes += [bounds([local])] if count else []
                    colors = whole_numbers(filled(cloud.colors, count, 3), 255)
                    normals = np.nan_to_num(filled(cloud.normals, count, 3)) @ pose[:3, :3]
                    parts = local, colors, normals
                    run = dict(
                        zip(points.CARTESIAN + points.COLORS + points.NORMALS, np.hstack(parts).T)
                    )
                    run |= {
                        field: filled(cloud.attributes.get(name), count)
                        for name, field in more.items()
                    }
                    append(run | {"intensity": np.nan_to_num(filled(cloud.intensity, count))})
            ends = zip(
                ("Minimum", "Maximum"),
                (bounds(boxes) * (_STEP if extent.is_delivery else 1)).tolist(),
            )
            box = {axis + end: x for end, corner in ends for axis, x in zip("xyz", corner)}
            nodes.structure(image, {"cartesianBounds": box}, scan)
    return []


def _further(extent: Extent, cloud: Cloud) -> dict[str, str]:
    """The field for each of the further attributes that this scan has."""

    def field(name: str) -> str:
        name = "timeStamp" if name == "gps_time" else name
        plain = re.sub(r"^(?=[^A-Za-z])|\W", "_", name, flags=re.ASCII)
        return name if name in _STANDARD else f"{points.PREFIX}:{plain}"

    names = {field(name): name for name in extent.attributes if name in cloud.attributes}
    return {name: own for own, name in names.items()}


def _scan(
    image: Any, number: int, pose: np.ndarray, extent: Extent, more: dict[str, str]
) -> tuple[Any, Any]:
    fields: dict[str, Any] = dict.fromkeys(points.CARTESIAN + points.NORMALS * extent.normals, 0.0)
    parts: dict[str, Any] = {
        "guid": guid(),
        "name": extent.names.get(number, f"scan {number}"),
        "pose": nodes.pose_node(image, pose),
    }
    if extent.is_delivery:  # whole numbers take less than half the room of doubles
        most = int(np.linalg.norm(np.abs(extent.box - pose[:3, 3]).max(0)) / _STEP) + 2
        fields |= {
            k: libe57.ScaledIntegerNode(image, 0, -most, most, _STEP) for k in points.CARTESIAN
        }
    for name, field in more.items():
        low, high = extent.attributes[name].tolist()
        fields[field] = (
            0.0
            if isinstance(low, float)
            else libe57.IntegerNode(image, 0, min(low, 0), max(high, 0))
        )
    if "rowIndex" in more and "columnIndex" in more:
        ends = {x: extent.attributes[f"{x}Index"].tolist() for x in ("row", "column")}
        parts["indexBounds"] = {
            axis + end: x
            for axis, own in ends.items()
            for end, x in zip(("Minimum", "Maximum"), own)
        }
    if extent.colors:
        fields |= {name: libe57.IntegerNode(image, 0, 0, 255) for name in points.COLORS}
        levels = {"Minimum": 0, "Maximum": 255}
        parts["colorLimits"] = {
            name + end: level for name in points.COLORS for end, level in levels.items()
        }
    if extent.intensity:
        fields["intensity"] = (
            libe57.FloatNode(image, 0.0, libe57.E57_SINGLE) if extent.is_delivery else 0.0
        )
        parts["intensityLimits"] = dict(
            zip(("intensityMinimum", "intensityMaximum"), map(float, extent.intensity))
        )
    table = libe57.CompressedVectorNode(
        image, nodes.structure(image, fields), libe57.VectorNode(image, True)
    )
    return nodes.structure(image, parts | {"points": table}), table


def guid() -> str:
    return f"{{{uuid.uuid4()}}}"
