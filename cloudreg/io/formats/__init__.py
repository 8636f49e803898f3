"""One reader and one writer for every format, chosen by the file's suffix.

A format's module has `describe(source)`, `chunks(source, detail)`, `others(source)`, which
names what a `Cloud` does not hold, and `write_moved(source, out, motion, crs_choice)`. It may have
`write_new(out, pieces, extent, system)`, `stored_poses(path)`, `viewpoints(path)`,
`scan_name(source)`, `triangles(source)`, `system(path)` and `unit(source)`. Writers return
notes for the user.
"""

import importlib
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cloudreg.io.cloud import IN_DEGREES, Cloud, Detail, Source, joined, looks_like_degrees, valid
from cloudreg.io.faces import points_on
from cloudreg.io.files import PathLike, check_readable
from cloudreg.io.motion import Motion
from cloudreg.io.names import natural_key
from cloudreg.io.systems import System, SystemChoice
from cloudreg.io.units import Unit, unit_in_header
from cloudreg_kernels.core.errors import CloudregError

_MODULES = {
    f".{suffix}": module
    for module, suffixes in {
        "las": "las laz",
        "ply": "ply",
        "e57": "e57",
        "pcd": "pcd",
        "leica": "ptx pts",
        "xyz": "xyz txt csv tsv asc dat xyzn xyzrgb",
        "lists": "xlsx gsi",
        "obj": "obj",
        "mesh": "stl off gltf glb",
    }.items()
    for suffix in suffixes.split()
}
_OF_SCANS = (".las", ".laz", ".ply", ".e57", ".pcd", ".ptx", ".pts", ".xyz", ".xyzn", ".xyzrgb")
_INTERCHANGEABLE = ({".las", ".laz"}, {".xyz", ".txt", ".csv", ".tsv", ".asc", ".dat"})


def read(path: PathLike, *, scan: int | None = None, columns: str | None = None) -> Cloud:
    """Read a cloud, a mesh's vertices or a point list. Stored poses are applied.

    Args:
        path: The file. Its suffix gives the format.
        scan: One of the file's scans, from 0. By default, all of them.
        columns: For text that does not say what its columns are, as "id,y,x,z".

    Returns:
        The valid points, with their colours, normals, intensity and viewpoint if the file has them.

    Raises:
        CloudregError: The file is missing, damaged or of an unknown format.

    Examples:
        >>> from pathlib import Path
        >>> import cloudreg
        >>> _ = Path("points.csv").write_text("east,north,height\\n1,2,3")
        >>> cloudreg.read("points.csv").points
        array([[1., 2., 3.]])
    """
    if scan is not None and scan not in range(count := len(stored_poses(Path(path)))):
        raise CloudregError(f"{path}: has scans 0 to {count - 1}, and no scan {scan!r}")
    source = Source(Path(path), scan, columns)
    return replace(joined(chunks(source)), viewpoint=viewpoint(source))


def chunks(path: Path | Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    """Read the file in pieces, invalid points included."""
    with _opened(path) as (module, source):
        yield from module.chunks(source, detail)


def describe(path: Path | Source) -> dict[str, str]:
    """Facts from the file's header, by name."""
    with _opened(path) as (module, source):
        return module.describe(source)


def others(path: Path | Source) -> list[str]:
    """The names of the file's attributes that a `Cloud` does not hold."""
    with _opened(path) as (module, source):
        return module.others(source)


def stored_poses(path: Path) -> list[np.ndarray]:
    """A 4x4 matrix for each of the file's scans."""
    with _opened(path) as (module, _):
        return module.stored_poses(path) if hasattr(module, "stored_poses") else [np.eye(4)]


def scan_name(source: Source) -> str:
    """The name that the instrument gave the scan, or nothing."""
    with _opened(source) as (module, _):
        return module.scan_name(source) if hasattr(module, "scan_name") else ""


def viewpoints(path: Path) -> list[np.ndarray]:
    """Where each scan's scanner stood, as far as the file says; otherwise the origin."""
    with _opened(path) as (module, _):
        if hasattr(module, "viewpoints"):
            return module.viewpoints(path)
    return [pose[:3, 3] for pose in stored_poses(path)]


def viewpoint(source: Source) -> np.ndarray | None:
    """That of one scan. The origin says nothing: writers put it where they do not know."""
    every = viewpoints(source.path)
    is_one = source.scan is not None or len(every) == 1
    return every[source.scan or 0] if is_one and every[source.scan or 0].any() else None


def surface(source: Source) -> np.ndarray | None:
    """Points all over the faces of a mesh, or None if the file has none."""
    with _opened(source) as (module, _):
        if not (hasattr(module, "triangles") and len(triangles := module.triangles(source))):
            return None
        vertices = [chunk.points for chunk in module.chunks(source, Detail.POINTS)]
        return points_on(np.concatenate(vertices), triangles)


def system(path: Path) -> System | None:
    with _opened(path) as (module, _):
        return module.system(path) if hasattr(module, "system") else None


def unit(source: Source) -> Unit | None:
    """The unit that the file states for its points, as `chunks` gives them."""
    if (own := system(source.path)) and own.metres:
        return Unit.of_length(own.metres)
    with _opened(source) as (module, _):
        return unit_in_header(module.unit(source)) if hasattr(module, "unit") else None


def clouds_in(folder: Path, besides: Collection[Path]) -> list[Path]:
    """The folder's scans. Text files and meshes count only where there is nothing else."""
    try:
        paths = [x for x in folder.iterdir() if x.is_file() and not x.name.startswith((".", "~"))]
    except OSError as error:
        raise CloudregError(f"{folder}: {(error.strerror or str(error)).lower()}") from error
    for suffixes in (_OF_SCANS, _MODULES.keys() - {".xlsx", ".gsi"}):
        if found := [
            path
            for path in paths
            if path.suffix.lower() in suffixes and path.resolve() not in besides
        ]:
            return sorted(found, key=lambda path: natural_key(path.name))
    raise CloudregError(f"{folder}: holds no cloud; their suffixes are {', '.join(_OF_SCANS)}")


def without_index(name: str) -> str:
    """The name for a moved copy, which is no longer COPC."""
    return re.sub(r"\.copc(?=\.laz$)", "", name, flags=re.IGNORECASE)


def note_on_name(out: Path) -> list[str]:
    """A warning if the user's name for an output promises COPC."""
    said = "it is plain LAZ, so programs that take its name for COPC will refuse it"
    return [] if without_index(out.name) == out.name else [said]


def check_lengths(source: Source, first: Cloud | None = None) -> None:
    """Refuse a file whose coordinates are degrees, by its coordinate system or by its points.

    Args:
        first: The file's first chunk, if that has been read.
    """
    own = system(source.path)
    if (own and own.crs and not own.in_degrees) or source.columns:
        return
    first = first or next(chunks(source, Detail.POINTS), Cloud(np.empty((0, 3))))
    points = valid(first.points)[:100_000]
    stated = own and own.in_degrees and len(points) and np.abs(points[:, :2]).max() <= 360
    if stated or looks_like_degrees(points):
        raise CloudregError(f"{source.path}: {IN_DEGREES}")


def same_format(a: Path, b: Path) -> bool:
    suffixes = {a.suffix.lower(), b.suffix.lower()}
    return len(suffixes) == 1 or any(suffixes <= group for group in _INTERCHANGEABLE)


def write_moved(
    path: Path | Source, out: Path, transform: Any, crs_choice: SystemChoice | None = None
) -> list[str]:
    """Write `path` to `out` in the same format, with every attribute.

    Returns notes on any change.
    """
    motion = Motion.of(transform)
    with _opened(path) as (module, source):
        if (
            motion.is_identity
            and crs_choice is None
            and source.path.suffix.lower() == out.suffix.lower()
        ):
            shutil.copyfile(source.path, out)
            return []
        notes = module.write_moved(source, out, motion, crs_choice or SystemChoice())
        if crs_choice and crs_choice.system and not hasattr(module, "system"):
            name = crs_choice.system.name
            notes.append(f"this format cannot state the coordinate system, {name}")
        return notes


def is_known(path: Path) -> bool:
    return path.suffix.lower() in _MODULES


def is_scan(path: Path) -> bool:
    """Whether the suffix is that of a cloud, and not of a list or a mesh."""
    return path.suffix.lower() in _OF_SCANS


def module_for(path: Path) -> ModuleType:
    if (name := _MODULES.get(path.suffix.lower())) is None:
        raise CloudregError(f"{path}: unknown format; the suffix must be {', '.join(_MODULES)}")
    return importlib.import_module(f"{__name__}.{name}")


@contextmanager
def _opened(path: Path | Source) -> Iterator[tuple[ModuleType, Source]]:
    """The module of the file's format. An error from within gets the file's name in front."""
    source = path if isinstance(path, Source) else Source(path)
    check_readable(source.path)
    module = module_for(source.path)
    try:
        yield module, source
    except CloudregError as error:
        raise CloudregError(f"{source.path}: {error}") from error
