"""Stations that keep the poses of an earlier survey."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.io.saved.held import HeldTargets
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.scanner import SIZE
from cloudreg.outcomes import Placement
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.initial import in_voxels
from cloudreg_kernels.core.transforms import Similarity

SAME_SCALE = 1e-6


@dataclass(frozen=True, eq=False)
class Holding:
    """A collection of the held stations' numbers."""

    records: Mapping[int, StationRecord] = field(default_factory=dict)
    targets: HeldTargets = field(default_factory=HeldTargets)
    control: Collection[str] = ()  # the ids of those of them that are control points
    removed: np.ndarray = field(default_factory=lambda: np.zeros(SIZE))  # the scanner's errors
    is_local: bool = False  # whether their frame is only a station's, and gives way to control

    def __iter__(self) -> Iterator[int]:
        return iter(self.records)

    def __contains__(self, node: int) -> bool:
        return node in self.records

    @cached_property
    def poses(self) -> dict[int, Similarity]:
        """From each file into the held frame."""
        poses = {k: Similarity.from_matrix(np.asarray(x.matrix)) for k, x in self.records.items()}
        return {
            node: replace(pose, scale=np.float64(1)) if abs(pose.scale - 1) < SAME_SCALE else pose
            for node, pose in sorted(poses.items())
        }

    def in_voxels(self, stations: Sequence[Station]) -> dict[int, Similarity]:
        """From each station's voxels into those of the first."""
        poses = in_voxels(self.poses, stations)
        return {node: poses[min(poses)].inverse() @ pose for node, pose in poses.items()}

    def ids_at(
        self, places: np.ndarray, ids: Sequence[str], are_listed: bool, reach: float
    ) -> list[str]:
        """New ids for the targets at these places: those that the held survey gave them.

        The ids of the user's list give way to those of control points alone.
        """
        if not (self.targets.ids and ids):
            return list(ids)
        gaps, rows = cKDTree(self.targets.points).query(places, distance_upper_bound=reach)
        known: dict[str, int] = {}
        for target in np.argsort(gaps)[: np.isfinite(gaps).sum()].tolist():
            name = self.targets.ids[rows[target]]
            if not are_listed or (name in self.control and name not in ids):
                known.setdefault(name, target)
        taken = set(self.targets.ids)
        new = (name for number in count(1) if (name := f"T{number}") not in taken)
        names = {target: name for name, target in known.items()}
        return [names.get(k) or (own if are_listed else next(new)) for k, own in enumerate(ids)]

    def placement(self, node: int, name: str, looped: bool) -> Placement:
        """The station with its matrix as it was stored, and not the nearest similarity to that."""
        own, scale = self.records[node], self.poses[node].scale
        matrix, covariance = np.asarray(own.matrix), np.asarray(own.covariance)
        transform = Similarity(scale, matrix[:3, :3] / scale, matrix[:3, 3])
        checked = looped or own.checked_by_loop
        return Placement(
            name, True, transform, covariance, 0, checked, own.reason, own.probability or np.nan
        )
