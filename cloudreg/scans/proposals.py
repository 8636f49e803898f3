"""Candidate poses, from matched descriptors."""

import jax
import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_rows
from cloudreg.scans.station import Station
from cloudreg.scans.surface import Surface
from cloudreg_kernels.models import Model
from cloudreg_kernels.scans.hypotheses import propose
from cloudreg_kernels.scans.matching import nearest_descriptors
from cloudreg_kernels.transforms import Similarity

_MATCHES = 3072
CANDIDATES = 64
_DISTINCT = 3.0  # voxels RMS; ICP takes poses closer than this to the same place


def candidate_poses(source: Station, target: Station, model: Model) -> Similarity:
    """The distinct poses that most matches support: at most CANDIDATES, and possibly none."""
    ours, theirs = _matches(source, target)
    arrays = (
        source.coarse.points[ours],
        target.coarse.points[theirs],
        source.coarse.normals[ours],
        target.coarse.normals[theirs],
    )
    padded = (pad_rows(array, _MATCHES, np.nan) for array in arrays)
    poses, votes = in_float64(propose, *padded, model=model)
    order = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]
    return distinct(take(poses, order), source.coarse, CANDIDATES)


def take(poses: Similarity, index: np.ndarray | int) -> Similarity:
    return jax.tree.map(lambda leaf: leaf[index], poses)


def distinct(poses: Similarity, source: Surface, most: int) -> Similarity:
    """The poses, in order, that move the source elsewhere than every earlier one kept."""
    left, kept = np.arange(len(poses.scale)), list[int]()
    while len(left) and len(kept) < most:
        kept.append(left[0])
        left = left[differ(take(poses, left), take(poses, left[0]), source)]
    return take(poses, np.array(kept, int))


def differ(poses: Similarity, other: Similarity, source: Surface) -> np.ndarray:
    gaps = poses.apply(source.outline) - other.apply(source.outline)
    return (gaps**2).sum(-1).mean(-1) > _DISTINCT**2


def _matches(source: Station, target: Station) -> tuple[np.ndarray, np.ndarray]:
    """Nearest descriptors in both directions. Those with the fewest lookalikes are kept."""
    if not all(map(len, (source.coarse, target.coarse, source.fine, target.fine))):
        return np.empty(0, int), np.empty(0, int)
    pairs, crowds = [], []
    for ours, theirs, step in ((source, target, 1), (target, source, -1)):
        found = in_float64(nearest_descriptors, ours.descriptors, theirs.descriptors)
        count = len(ours.coarse)
        pairs.append(np.stack([np.arange(count), found[0][:count]][::step], axis=1))
        crowds.append(found[1][:count])
    ranked = np.concatenate(pairs)[np.argsort(np.concatenate(crowds), kind="stable")]
    first = np.sort(np.unique(ranked, axis=0, return_index=True)[1])
    ours_index, theirs_index = ranked[first[:_MATCHES]].T
    return ours_index, theirs_index
