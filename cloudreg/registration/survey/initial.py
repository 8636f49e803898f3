"""Poses that the user already knows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.files import PathLike
from cloudreg.io.saved import results
from cloudreg.outcomes import Survey
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

OWN_FRAMES = "files"
# An earlier survey, the path of its poses.json, OWN_FRAMES, or a pose or None for each station.
InitialPoses = Survey | PathLike | Sequence[Similarity | np.ndarray | None] | np.ndarray


def initial_poses(
    initial: Any, names: Sequence[str], model: Model, metres: Sequence[float]
) -> dict[int, Similarity]:
    """The user's rough poses by station, each into any common frame.

    Args:
        metres: The length of each station's unit.
    """
    label, listed = "initial", initial
    if initial is None:
        return {}
    if isinstance(initial, str) and initial == OWN_FRAMES:
        return {k: replace(IDENTITY, scale=np.float64(x / metres[0])) for k, x in enumerate(metres)}
    if isinstance(initial, Survey):
        listed = _by_name(label, {s.name: s.transform for s in initial.stations if s.placed}, names)
    elif isinstance(initial, str | os.PathLike):
        label = os.fspath(initial)
        listed = _by_name(label, results.read_poses(Path(initial)), names)
    if not isinstance(listed, list | tuple | np.ndarray) or len(listed) != len(names):
        raise CloudregError(
            f"initial must be {OWN_FRAMES!r}, a poses.json, a survey, or a list with a pose or "
            f"None for each of the {len(names)} stations"
        )
    poses = {
        index: _similarity(f"{label}: the pose of {names[index]}", pose)
        for index, pose in enumerate(listed)
        if pose is not None
    }
    first = next(iter(poses.values()), IDENTITY).inverse()
    poses = {index: first @ pose for index, pose in poses.items()}
    scales = (x.scale * metres[min(poses)] / metres[index] for index, x in poses.items())
    if not model.scales and any(abs(scale - 1) > results.TYPED for scale in scales):
        raise CloudregError(f"{label}: the poses differ in scale, which this model does not allow")
    return poses


def in_voxels(
    poses: Mapping[int, Similarity], stations: Sequence[Station]
) -> dict[int, Similarity]:
    """The same poses, from the stations' prepared coordinates."""
    return {index: pose @ stations[index].from_file.inverse() for index, pose in poses.items()}


def _by_name(label: str, known: dict[str, Any], names: Sequence[str]) -> list[Any]:
    if sum(name in known for name in names) < 2:
        raise CloudregError(
            f"{label}: places fewer than two of these stations; it has {', '.join(known) or 'none'}"
        )
    return [known.get(name) for name in names]


def _similarity(label: str, pose: Any) -> Similarity:
    matrix = results.checked_matrix(label, pose.matrix if isinstance(pose, Similarity) else pose)
    return Similarity.from_matrix(matrix)
