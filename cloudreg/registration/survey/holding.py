"""Stations that keep the poses of an earlier survey."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cloudreg.io.saved.results import StationRecord
from cloudreg.outcomes import Placement
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.initial import in_voxels
from cloudreg_kernels.core.transforms import Similarity

SAME_SCALE = 1e-6


@dataclass(frozen=True, eq=False)
class Holding:
    """A collection of the held stations' numbers."""

    records: Mapping[int, StationRecord] = field(default_factory=dict)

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

    def placement(self, node: int, name: str, looped: bool) -> Placement:
        """The station with its matrix as it was stored, and not the nearest similarity to that."""
        own, scale = self.records[node], self.poses[node].scale
        matrix, covariance = np.asarray(own.matrix), np.asarray(own.covariance)
        transform = Similarity(scale, matrix[:3, :3] / scale, matrix[:3, 3])
        checked = looped or own.checked_by_loop
        return Placement(name, True, transform, covariance, 0, checked, own.reason)
