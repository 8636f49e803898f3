"""Candidate poses, from matched descriptors."""

from dataclasses import dataclass, replace

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_rows
from cloudreg.registration.pair.poses import distinct
from cloudreg.registration.station.keypoints import Keypoints
from cloudreg.registration.station.reading.thinning import subsample
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans.hypotheses import propose
from cloudreg_kernels.scans.matching import nearest_descriptors

_QUERIES_AT_ONCE = 512
_APART = 3.0  # voxels RMS; ICP takes closer poses to the same place


@dataclass(frozen=True)
class Effort:
    queries: int  # the points of each scan that look for a match
    matches: int
    poses: int


QUICK = Effort(queries=512, matches=512, poses=16)
THOROUGH = Effort(queries=1 << 15, matches=3072, poses=48)


def proposals(
    source: Keypoints,
    target: Keypoints,
    model: Model,
    effort: Effort,
    levelled: bool,
    stretch: float = 0.0,
) -> Similarity:
    """The distinct poses that most matches support, in voxels: the best first, and possibly none.

    The scale is 1 unless it may `stretch` by a share.
    """
    ours, theirs = _matches(source, target, effort, levelled)
    a, b = source.surface[ours], target.surface[theirs]
    padded = (
        pad_rows(x, effort.matches, np.nan) for x in (a.points, b.points, a.normals, b.normals)
    )
    options = np.bool_(levelled), np.float64(stretch), replace(model, scales=stretch > 0)
    poses, votes = in_float64(propose, *padded, *options)
    order = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]
    return poses[order[distinct(poses[order], source.surface.outline, _APART, effort.poses)]]


def _matches(source: Keypoints, target: Keypoints, effort: Effort, levelled: bool) -> np.ndarray:
    """Nearest descriptors in both directions. Those with the fewest lookalikes are kept."""
    pairs, crowds = [], []
    for ours, theirs, step in ((source, target, 1), (target, source, -1)):
        candidates = theirs.descriptors(levelled), np.int32(len(theirs.surface))
        # Not the very oddest alone: those are leaves and clutter, unlike from every station.
        odd = ours.most_distinctive[: max(effort.queries, len(ours.surface) // 2)]
        asking = subsample(odd, effort.queries)
        for start in range(0, len(asking), _QUERIES_AT_ONCE):
            rows = asking[start : start + _QUERIES_AT_ONCE]
            queries = pad_rows(ours.descriptors(levelled)[rows], _QUERIES_AT_ONCE)
            found, crowd = in_float64(nearest_descriptors, queries, *candidates)
            pairs.append(np.stack([rows, found[: len(rows)]][::step], axis=1))
            crowds.append(crowd[: len(rows)])
    ranked = np.concatenate(pairs)[np.argsort(np.concatenate(crowds), kind="stable")]
    first = np.sort(np.unique(ranked @ [len(target.surface), 1], return_index=True)[1])
    return ranked[first[: effort.matches]].T
