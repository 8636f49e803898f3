"""New LAS files."""

from pathlib import Path
from typing import Any

import laspy
import numpy as np

from cloudreg.io.cloud import Extent, Pieces, bounds, whole_numbers
from cloudreg.io.formats.las import attributes, crs, extras, grid
from cloudreg.io.systems import System

_STEPS_ACROSS = 1e6  # at least, over the longest side
_COARSEST = 1e-4  # step, unless the points were rounded more coarsely already
_NORMALS = ("NormalX", "NormalY", "NormalZ")


def write_points(
    out: Path, points: np.ndarray, step: float, intensity: np.ndarray | None = None
) -> None:
    """A LAZ file of coordinates, and perhaps of intensities from 0 to 1."""
    data = laspy.LasData(_header(6, step, bounds([points]), step, None)[0])
    data.x, data.y, data.z = points.T
    if intensity is not None:
        data.intensity = whole_numbers(intensity, 65535).astype("u2")
    with out.open("wb") as sink:
        data.write(sink, do_compress=True)


def write_new(out: Path, pieces: Pieces, extent: Extent, system: System | None) -> list[str]:
    """Write LAS 1.4. A piece's number becomes its `point_source_id`, and normals are
    extra bytes.
    """
    span = np.ptp(extent.box, axis=0).max() or 1
    step = min(10 ** np.floor(np.log10(span / _STEPS_ACROSS)), _COARSEST)
    point_format, coarsest = 7 if extent.colors else 6, max(extent.step, _COARSEST)
    point_format = 8 if "nir" in extent.attributes else point_format
    header, notes = _header(point_format, step, extent.box, coarsest, system)
    header.add_extra_dims(
        [laspy.ExtraBytesParams(name, "f4") for name in _NORMALS if extent.normals]
    )
    notes.append(f"the coordinate step is {header.scales.max():g}")
    fields = attributes.make_room(header, extent.attributes)
    limits = extras.Limits(header, [*header.point_format.extra_dimension_names])
    low, high = extent.intensity or (0, 0)
    if stretched := low < 0 or high > 65535 or 0 < high <= 1:
        notes.append(f"intensities from {low:g} to {high:g} are stretched to 0 to 65535")
    compress = out.suffix.lower() == ".laz"
    with out.open("wb") as sink, laspy.LasWriter(sink, header, compress, closefd=False) as writer:
        for number, cloud in pieces:
            rows = laspy.PackedPointRecord.zeros(len(cloud.points), header.point_format)
            counts = (cloud.points - header.offsets) / header.scales
            columns = dict(zip("XYZ", np.rint(counts).T))
            if cloud.colors is not None:
                columns.update(zip(("red", "green", "blue"), whole_numbers(cloud.colors, 65535).T))
            if cloud.normals is not None:
                columns.update(zip(_NORMALS, cloud.normals.T))
            if cloud.intensity is not None:
                share = (
                    (cloud.intensity - low) / ((high - low) or 1)
                    if stretched
                    else cloud.intensity / 65535
                )
                columns["intensity"] = whole_numbers(share, 65535)
            for name, values in (columns | {"point_source_id": number}).items():
                rows.array[name] = values
            attributes.put(rows, cloud.attributes, fields)
            limits.take_in(rows.array)
            writer.write_points(rows)
        limits.state(writer.header)
    return notes


def _header(
    point_format: int, step: float, box: np.ndarray, coarsest: float, system: System | None
) -> tuple[Any, list[str]]:
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    notes = crs.state(header, system)
    steps = np.full(3, step)
    header.scales, header.offsets = grid.choose(steps, np.zeros(3), np.eye(4), box, coarsest)
    return header, notes
