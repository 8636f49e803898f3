"""A compensator's word that a station stood plumb, as an observation."""

from collections.abc import Mapping

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.network.links import FRAME, LEVEL, Links
from cloudreg_kernels.core.transforms import Similarity, stepped

# Radians. Compensators are good to a tenth of this, and a tripod that is set up by eye is worse.
MOST_LEAN = np.radians(0.1)
_FEWEST = 3


def plumb_stations(poses: Mapping[int, Similarity]) -> tuple[list[int], np.ndarray] | None:
    """The stations whose z axes agree, and that direction; None unless most of them do."""
    if len(poses) < _FEWEST:
        return None
    axes = np.array([pose.rotation[:, 2] for pose in poses.values()])
    agree = np.linalg.norm(axes - np.median(axes, 0), axis=1) < MOST_LEAN
    if agree.sum() < max(_FEWEST, len(poses) / 2):
        return None
    up = axes[agree].mean(0)
    return [station for station, own in zip(poses, agree) if own], up / np.linalg.norm(up)


def level_links(poses: Mapping[int, Similarity], up: np.ndarray, sigma: float) -> Links:
    """For each of these stations, the observation that its z axis points `up`.

    Args:
        sigma: The standard deviation of each of the two tilts, in radians.
    """
    now = differential.concatenated([pose[None] for pose in poses.values()])
    steps, roots = np.zeros((len(poses), 7)), np.zeros((len(poses), 7, 7))
    steps[:, 3:6] = np.cross(now.rotation[:, :, 2], up)
    roots[:, :2, 3:6] = np.linalg.svd(up[None])[2][1:] / sigma
    ends = np.c_[list(poses), np.full(len(poses), FRAME)]
    return Links.plain(LEVEL, ends, stepped(now, steps), roots)
