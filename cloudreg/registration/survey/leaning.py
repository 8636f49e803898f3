"""Stations that lean where the others agree on the vertical."""

from collections.abc import Mapping

import numpy as np

from cloudreg.geodesy.network.level import MOST_LEAN
from cloudreg_kernels.core.transforms import Similarity

NEIGHBOURS = 9  # stations that are compared: farther along a chain of links, the vertical drifts
_LEAST_LEAN = MOST_LEAN / 5  # what compensators differ by
_CLEARLY = 5.0  # times the scatter of the others


def leans(poses: Mapping[int, Similarity]) -> dict[int, float]:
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
