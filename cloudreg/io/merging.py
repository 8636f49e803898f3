"""Several moved stations as one cloud, in which each point keeps its station's number."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.io import formats
from cloudreg.io.cloud import Cloud, Extent, bounds, joined, move
from cloudreg.io.las import new as las
from cloudreg.io.ply import new as ply
from cloudreg_kernels.errors import CloudregError

_SUFFIXES = (".las", ".laz", ".ply")


@dataclass(frozen=True, eq=False)
class Part:
    number: int
    path: Path
    matrix: np.ndarray


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise CloudregError(f"{path}: a merged cloud's suffix must be {', '.join(_SUFFIXES)}")


def write(
    out: Path,
    suffix: str,
    parts: Sequence[Part],
    frame: Path | None,
    progress: Callable[[str, int, int], None],
) -> None:
    """Write the valid points a chunk at a time, in the coordinate system of the file `frame`."""

    def pieces(stage: str) -> Iterator[tuple[int, Cloud]]:
        for done, part in enumerate(parts):
            progress(stage, done, len(parts))
            for chunk in formats.chunks(part.path):
                kept = joined([chunk])
                yield part.number, Cloud(move(part.matrix, kept.points), kept.colors)
        progress(stage, len(parts), len(parts))

    count, boxes, colored = 0, [], False
    for _, cloud in pieces("measuring the merged cloud"):
        count, colored = count + len(cloud.points), colored or cloud.colors is not None
        boxes += [bounds([cloud.points])] if len(cloud.points) else []
    extent = Extent(count, bounds(boxes), colored)
    if suffix.lower() == ".ply":
        ply.write_stations(out, pieces("merging"), extent)
    else:
        las.write_stations(out, pieces("merging"), extent, suffix.lower() == ".laz", frame)
