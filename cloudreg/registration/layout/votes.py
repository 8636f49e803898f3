"""How the samples of each patch vote, for a whole round of (pair, pose)."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import aligned_zeros
from cloudreg.registration import limits
from cloudreg.registration.station.station import Station
from cloudreg.registration.work import Work
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans import evidence
from cloudreg_kernels.scans.lookup import Samples

_AT_ONCE = 16


class Question(NamedTuple):
    source: Station
    target: Station
    matrix: np.ndarray  # (4, 4)
    rmse: float = np.inf  # that ICP left, if the pose comes from there


def votes(questions: Sequence[Question], work: Work) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the source and the target of each, the counts (3, patches) of `evidence.votes`.

    A station's table is large and its samples are few. So all that look into one are one batch.
    """
    asked = defaultdict(list)
    for number, (source, target, matrix, rmse) in enumerate(questions):
        voxel = min(source.voxel, target.voxel)
        slack = min(rmse / voxel, limits.MOST_SLACK)
        lengths = voxel * np.array([slack, limits.LEAST_SLACK, limits.CLEARANCE, 1])
        back = np.linalg.inv(matrix)
        asked[target].append((2 * number, source, matrix, lengths))
        asked[source].append((2 * number + 1, target, back, lengths * np.linalg.norm(back[:3, 0])))
    batches: list[tuple[Any, ...]] = [
        (station, *zip(*rows[start : start + _AT_ONCE]))
        for station, rows in asked.items()
        for start in range(0, len(rows), _AT_ONCE)
    ]
    counts = work.quietly(lambda batch: work.run(_counts, batch[0], *batch[2:]), batches)
    found = {k: x for batch, some in zip(batches, counts) for k, x in zip(batch[1], some)}
    return [(found[2 * k], found[2 * k + 1]) for k in range(len(questions))]


def _counts(
    station: Station,
    others: Sequence[Station],
    matrices: Sequence[np.ndarray],
    lengths: Sequence[np.ndarray],
) -> list[np.ndarray]:
    def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
        table = aligned_zeros((_AT_ONCE, *rows[0].shape), np.float32)
        np.stack(rows, out=table[: len(rows)])
        return table

    assert station.side
    poses = np.array(matrices, np.float32)[np.arange(_AT_ONCE) % len(others)]
    scales = np.linalg.norm(poses[:, :3, 0], axis=1)
    packed = in_float64(
        evidence.votes,
        Similarity(scales, poses[:, :3, :3] / scales[:, None, None], poses[:, :3, 3]),
        np.int32(len(others)),
        Samples(*map(padded, zip(*(other.samples.value for other in others)))),
        np.resize([other.has_viewpoint for other in others], _AT_ONCE),
        station.side.table,
        evidence.Tolerances(np.float32(limits.AGREEMENT), *padded(lengths).T),
    )
    shifts, mask = evidence.BITS * np.arange(3, dtype=np.int32)[:, None], (1 << evidence.BITS) - 1
    return [row[: len(x.patches.sizes)] >> shifts & mask for row, x in zip(packed, others)]


def riders(stations: Sequence[Station], walk: Sequence[int], work: Work) -> list[np.ndarray]:
    """Which patches of each station ride with the scanner, as a trolley or a car's roof does.

    They have the same coordinates in the scans before and after, and are not among the farthest.
    So has the pattern of the beams, which is all that a patch with no firm plane shows. Level
    ground has them too, under one tripod, so the three largest planes never ride.
    """
    found = [np.zeros(len(one.patches.sizes), bool) for one in stations]
    order = [k for k in np.argsort(walk) if stations[k].has_viewpoint and len(found[k])]
    pairs = list(pairwise(order))
    for node in order if pairs else ():
        own = stations[node].patches
        ranges = np.linalg.norm(own.middles, axis=1)
        found[node] = (ranges < np.quantile(ranges, 0.75)) | (own.firmness < 0.99)
        found[node] &= ~np.isin(own.planes, range(3))
    questions = [Question(stations[a], stations[b], np.eye(4)) for a, b in pairs]
    for pair, counts in zip(pairs, votes(questions, work)):
        for node, (agreeing, _, against) in zip(pair, counts):
            found[node] &= agreeing > against
    return found
