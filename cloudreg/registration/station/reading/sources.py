"""The stations that files hold, and what those say of their poses and units."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import files, formats
from cloudreg.io.cloud import Source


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


def stored_pose(cloud: Any) -> np.ndarray:
    return (
        formats.stored_poses(cloud.path)[cloud.scan or 0]
        if isinstance(cloud, Source)
        else np.eye(4)
    )


def stated_viewpoint(cloud: Any) -> np.ndarray:
    """Where the file says that its scanner stood; otherwise the origin."""
    if isinstance(cloud, Source):
        return formats.viewpoints(cloud.path)[cloud.scan or 0]
    return np.zeros(3)


def stored_start(clouds: Sequence[Any]) -> list[Any] | None:
    """Initial poses from those that the files store, or None if fewer than two stations have one.

    Reading applies the stored poses, so such a station starts where it is.
    """
    posed = [not np.array_equal(stored_pose(cloud), np.eye(4)) for cloud in clouds]
    homes = {cloud.path for cloud, own in zip(clouds, posed) if own}
    start = [np.eye(4) if isinstance(c, Source) and c.path in homes else None for c in clouds]
    return start if sum(pose is not None for pose in start) > 1 else None


def different_units(paths: Sequence[Path]) -> list[str]:
    units = {
        own.unit: path for path in reversed(paths) if (own := formats.system(path)) and own.unit
    }
    said = ", ".join(f"{path} in {unit}" for unit, path in units.items())
    return (
        [f"the stations are in different units: {said}; --model similarity finds the scale"]
        if len(units) > 1
        else []
    )
