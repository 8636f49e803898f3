"""New LAS files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from cloudreg.io.cloud import Cloud, Extent, bounds, whole_numbers
from cloudreg.io.las import crs, grid
from cloudreg.io.las.reading import header_if_las

_STEPS_ACROSS = 1e6  # at least, over the longest side of a merged cloud


def write_points(out: Path, points: np.ndarray, step: float) -> None:
    """A LAZ file of coordinates alone."""
    data = laspy.LasData(_header(6, step, bounds([points])))
    data.x, data.y, data.z = points.T
    with out.open("wb") as sink:
        data.write(sink, do_compress=True)


def write_stations(
    out: Path,
    pieces: Iterable[tuple[int, Cloud]],
    extent: Extent,
    compress: bool,
    frame: Path | None,
) -> None:
    """Each piece's number becomes its `point_source_id`. The step is no coarser than `frame`'s."""
    reference = header_if_las(frame)
    step = 10 ** np.floor(np.log10(np.ptp(extent.box, axis=0).max() / _STEPS_ACROSS))
    step = min(step, np.abs(reference.scales).min()) if reference else step
    header = _header(7 if extent.colored else 6, step, extent.box)
    crs.settle(header, reference, False)
    with out.open("wb") as sink, laspy.LasWriter(sink, header, compress, closefd=False) as writer:
        for number, cloud in pieces:
            rows = laspy.PackedPointRecord.zeros(len(cloud.points), header.point_format)
            columns = dict(zip("XYZ", np.rint((cloud.points - header.offsets) / header.scales).T))
            if cloud.colors is not None:
                columns.update(zip(("red", "green", "blue"), whole_numbers(cloud.colors, 65535).T))
            for name, values in (columns | {"point_source_id": number}).items():
                rows.array[name] = values
            rows.array["bit_fields"] = 0x11  # the first of one return; readers reject a zero
            writer.write_points(rows)


def _header(point_format: int, step: float, box: np.ndarray) -> Any:
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    header.scales, header.offsets = grid.choose(np.full(3, step), np.zeros(3), np.eye(4), box)
    return header
