"""One reader and one writer for every format, chosen by the file's suffix."""

import importlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import numpy as np

from cloudreg.io.cloud import Cloud, Format, joined
from cloudreg.io.files import check_readable
from cloudreg_kernels.errors import CloudregError

_MODULES = {
    ".las": "las",
    ".laz": "las",
    ".ply": "ply",
    ".csv": "lists.point_list",
    ".txt": "lists.point_list",
    ".xyz": "lists.point_list",
}


def read(path: str | os.PathLike[str]) -> Cloud:
    """Read a LAS, LAZ or PLY file, or a point list. `cloud.points` holds its valid points."""
    return joined(chunks(Path(path)))


def chunks(path: Path, bare: bool = False) -> Iterator[Cloud]:
    """The file in pieces, invalid points included. With `bare`, only coordinates are read."""
    with _opened(path) as module:
        yield from module.chunks(path, bare)


def describe(path: Path) -> dict[str, str]:
    with _opened(path) as module:
        return module.describe(path)


def write_moved(path: Path, out: Path, matrix: np.ndarray, frame: Path | None = None) -> list[str]:
    """Write `path` to `out` in the same format, under a 4x4 similarity, with every attribute.

    Args:
        frame: The file whose coordinate system the points arrive in.

    Returns:
        Notes on whatever else had to change.
    """
    with _opened(path) as module:
        if np.array_equal(matrix, np.eye(4)) and frame in (None, path):
            shutil.copyfile(path, out)
            return []
        return module.write_moved(path, out, matrix, frame)


@contextmanager
def _opened(path: Path) -> Iterator[Format]:
    """The file's format. A complaint from within gets the file's name in front."""
    check_readable(path)
    name = _MODULES.get(path.suffix.lower())
    if name is None:
        raise CloudregError(f"{path}: unknown format; the suffix must be {', '.join(_MODULES)}")
    try:
        yield cast(Format, importlib.import_module(f"cloudreg.io.{name}"))
    except CloudregError as error:
        raise CloudregError(f"{path}: {error}") from error
