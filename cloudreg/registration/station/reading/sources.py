"""The stations that files and arrays hold: their points, and what files say of poses and units."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import files, formats, open3d_bridge
from cloudreg.io.cloud import CHUNK, Cloud, Detail, Source, is_valid
from cloudreg.io.files import PathLike
from cloudreg.io.names import is_path
from cloudreg.io.open3d_bridge import Open3DCloud
from cloudreg.io.returns import NoReturns
from cloudreg.io.units import Unit
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import ArrayLike

CloudLike = PathLike | Cloud | Open3DCloud | ArrayLike


def stations_in(clouds: Sequence[Any], columns: str | None = None) -> list[Any]:
    """Each path becomes a `Source` for each of its scans. Other clouds stay as they are."""
    paths = [
        Path(c) for c in clouds if isinstance(c, str | os.PathLike) and not isinstance(c, Source)
    ]
    files.check_distinct(paths)
    stations = []
    for cloud in clouds:
        if isinstance(cloud, Source) or not isinstance(cloud, str | os.PathLike):
            stations.append(cloud)
            continue
        path, count = Path(cloud), len(formats.stored_poses(Path(cloud)))
        stations += [Source(path, scan if count > 1 else None, columns) for scan in range(count)]
    return stations


def one_station(cloud: Any) -> Any:
    """The cloud, with a path made a `Source`. A file of several scans is refused."""
    if len(found := stations_in([cloud])) > 1:
        raise CloudregError(
            f"{cloud}: holds {len(found)} scans; use register, or read one with scan="
        )
    return found[0] if found else cloud


def portable(cloud: Any) -> Any:
    """The cloud as another process can read it."""
    if isinstance(cloud, Source):
        return replace(cloud, path=cloud.path.absolute())
    return Cloud.from_open3d(cloud) if open3d_bridge.is_point_cloud(cloud) else cloud


def label_of(cloud: Any, otherwise: str) -> str:
    """What messages call a cloud: its file if it has one."""
    if not is_path(cloud):
        return otherwise
    scan = getattr(cloud, "scan", None)
    return os.fspath(cloud) + ("" if scan is None else f", scan {scan}")


def chunks_of(label: str, cloud: Any, detail: Detail) -> Iterator[Cloud]:
    """The valid points of a path, an (n, 3) array, a `Cloud` or an Open3D cloud, in pieces."""
    for chunk in _of_file(cloud, detail) if is_path(cloud) else _in_memory(label, cloud):
        kept = is_valid(chunk.points)
        points, intensity = chunk.points[kept], chunk.intensity
        dropped = len(chunk.points) - len(points)
        yield Cloud(points, None, None, dropped, None if intensity is None else intensity[kept])


def unit_of(cloud: Any) -> Unit:
    """The unit that the file states. An E57 file is in metres by its standard."""
    return _stated_unit(cloud) or Unit(is_stated=_is_e57(cloud))


def units_of(clouds: Sequence[Any], given: Unit) -> list[Unit]:
    """Each cloud's. One that states none has the `given` unit, or else the first that is stated."""
    if given.is_stated and all(_is_e57(x) and not _stated_unit(x) for x in clouds):
        return [given] * len(clouds)  # it can be meant for nothing else
    units = [*map(unit_of, clouds)]
    usual = next((unit for unit in (given, *units) if unit.is_stated), given)
    return [unit if unit.is_stated else usual for unit in units]


def has_system(cloud: Any) -> bool:
    return is_path(cloud) and formats.system(Path(cloud)) is not None


def _stated_unit(cloud: Any) -> Unit | None:
    return formats.unit(_source(cloud)) if is_path(cloud) else None


def _is_e57(cloud: Any) -> bool:
    return is_path(cloud) and Path(cloud).suffix.lower() == ".e57"


def stored_pose(cloud: Any) -> np.ndarray:
    return (
        formats.stored_poses(cloud.path)[cloud.scan or 0]
        if isinstance(cloud, Source)
        else np.eye(4)
    )


def stated_viewpoint(label: str, cloud: Any) -> np.ndarray | None:
    """Where the file or the user says that the sensor stood."""
    if is_path(cloud):
        return formats.viewpoint(_source(cloud))
    if not isinstance(cloud, Cloud) or cloud.viewpoint is None:
        return None
    if (place := host_array(label, cloud.viewpoint)).shape != (3,) or not np.isfinite(place).all():
        raise CloudregError(f"{label}: its viewpoint must be three finite coordinates")
    return place.astype(float)


def stored_start(clouds: Sequence[Any]) -> list[Any] | None:
    """Initial poses from those that the files store, or None if fewer than two stations have one.

    Reading applies the stored poses, so such a station starts where it is.
    """
    posed = [not np.array_equal(stored_pose(cloud), np.eye(4)) for cloud in clouds]
    homes = {cloud.path for cloud, own in zip(clouds, posed) if own}
    start = [np.eye(4) if isinstance(c, Source) and c.path in homes else None for c in clouds]
    return start if sum(pose is not None for pose in start) > 1 else None


def _source(path: Any) -> Source:
    return path if isinstance(path, Source) else Source(Path(path))


def _of_file(path: Any, detail: Detail) -> Iterator[Cloud]:
    source = replace(_source(path), in_one_unit=True)
    on_faces = formats.surface(source)
    chunks = formats.chunks(source, detail) if on_faces is None else [Cloud(on_faces)]
    for number, chunk in enumerate(chunks):
        if number == 0:
            formats.check_lengths(source, chunk)
        yield chunk


def _in_memory(label: str, cloud: Any) -> Iterator[Cloud]:
    if open3d_bridge.is_point_cloud(cloud):
        cloud = Cloud.from_open3d(cloud)
    given = cloud if isinstance(cloud, Cloud) else Cloud(cloud)
    points = host_array(label, given.points)
    if points.ndim != 2 or points.shape[1] != 3:
        raise CloudregError(f"{label} must have shape (n, 3); got {points.shape}")
    intensity = None if given.intensity is None else host_array(label, given.intensity).ravel()
    if intensity is not None and len(intensity) != len(points):
        raise CloudregError(f"{label} has {len(points)} points, but {len(intensity)} intensities")
    no_returns = NoReturns(lambda: [points])
    for start in range(0, len(points), CHUNK):
        part = slice(start, start + CHUNK)
        shades = None if intensity is None else intensity[part].astype(float, copy=False)
        yield Cloud(no_returns.marked(points[part].astype(float, copy=False)), intensity=shades)
