"""Batches of poses, and how far apart they put a surface."""

from collections.abc import Iterable

import numpy as np

from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

DISTINCT = 3.0  # voxels RMS; ICP takes poses closer than this to the same place

IDENTITY = Similarity(np.float64(1), np.eye(3), np.zeros(3))
NOWHERE = Similarity(np.float64(np.nan), np.full((3, 3), np.nan), np.full(3, np.nan))


def take(poses: Similarity, index: np.ndarray | int | slice | None) -> Similarity:
    """Poses by index. None makes one pose a batch of one."""
    return Similarity(*(np.asarray(part)[index] for part in vars(poses).values()))


def concatenate(batches: Iterable[Similarity]) -> Similarity:
    return Similarity(*map(np.concatenate, zip(*(vars(batch).values() for batch in batches))))


def within(model: Model, pose: Similarity) -> Similarity:
    """The nearest pose that the model allows. The source's origin stays where it was put."""
    rotation = pose.rotation
    if not model.tilts:
        (a, b, _), (c, d, _), _ = rotation
        yaw = np.arctan2(c - b, a + d) * model.turns
        cos, sin = np.cos(yaw), np.sin(yaw)
        rotation = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return Similarity(pose.scale if model.scales else np.float64(1), rotation, pose.translation)


def distance(poses: Similarity, other: Similarity, source: Surface) -> np.ndarray:
    """The RMS distance between the source under each of `poses` and under `other`."""
    gaps = poses.apply(source.outline) - other.apply(source.outline)
    return np.sqrt((gaps**2).sum(-1).mean(-1))


def distinct(poses: Similarity, source: Surface, most: int) -> np.ndarray:
    """The indices, in order, of poses that move the source elsewhere than each earlier one kept."""
    places = poses.apply(source.outline).reshape(-1, source.outline.size)
    left, kept = np.flatnonzero(np.isfinite(places).all(1)), list[int]()
    while len(left) and len(kept) < most:
        kept.append(left[0])
        gaps = places[left] - places[left[0]]
        left = left[np.einsum("ij,ij->i", gaps, gaps) > len(source.outline) * DISTINCT**2]
    return np.array(kept, int)
