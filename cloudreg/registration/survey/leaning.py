"""Stations that lean where the others agree on the vertical."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from cloudreg.geodesy.network.level import MOST_LEAN
from cloudreg.registration.layout.graph import Edge, Graph, chained
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.transforms import Similarity

_NEIGHBOURS = 9  # stations that are compared: along a chain of links, the vertical drifts
_LEAST_LEAN = MOST_LEAN / 5  # what compensators differ by
_CLEARLY = 5.0  # times the scatter of the others


@dataclass(frozen=True, eq=False)
class Leaning:
    stations: Sequence[Station]
    links: Mapping[Edge, Similarity]
    copies: Collection[int]  # which agree with their originals, and prove nothing

    def of(self, node: int) -> float:
        """Its angle in degrees against its neighbours, or 0 if it is not known to lean."""
        poses = chained(self.links, dict(islice(self._graph.reached(node).items(), _NEIGHBOURS)))
        return _leans({k: pose for k, pose in poses.items() if self._stood(k)}).get(node, 0.0)

    def first_level(self, nodes: Sequence[int]) -> int:
        """The first station, unless it leans and its file's frame means nothing."""
        scan = self.stations[nodes[0]].scan
        if scan.has_system or not self.of(nodes[0]):
            return nodes[0]
        alike = (k for k in nodes if self._stood(k) and self.stations[k].scan.unit == scan.unit)
        return next((k for k in alike if not self.of(k)), nodes[0])

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.links)

    def _stood(self, node: int) -> bool:
        return self.stations[node].has_viewpoint and node not in self.copies


def _leans(poses: Mapping[int, Similarity]) -> dict[int, float]:
    """The angle in degrees of each station that leans. There are none unless most of them agree."""
    if len(poses) < 3:
        return {}
    axes = np.array([pose.rotation[:, 2] for pose in poses.values()])
    gaps = np.linalg.norm(axes[:, None] - axes, axis=2)
    most = len(axes) // 2 + 1
    core = np.argsort(gaps[np.sort(gaps)[:, most - 1].argmin()])[:most]
    up = axes[core].mean(0) / np.linalg.norm(axes[core].mean(0))
    angles = np.arctan2(np.linalg.norm(np.cross(axes, up), axis=1), axes @ up)
    # Two stations that were set up by eye may well agree to a tenth of a degree.
    if angles[core].max() > (MOST_LEAN / 2 if most > 2 else _LEAST_LEAN / 2):
        return {}
    limit = np.clip(_CLEARLY * angles[core].max(), _LEAST_LEAN, MOST_LEAN)
    return {node: float(np.degrees(x)) for node, x in zip(poses, angles) if x > limit}
