"""Checking a tree of links by the loops that its other overlapping pairs close.

A tree always fits. But it predicts the pose of every other pair, and ICP from there either
confirms the links in between or speaks against one of them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cloudreg.registration.pair import evidence, linking
from cloudreg.registration.pair.poses import distance
from cloudreg.registration.pair.verdict import LEAST_HOLD, MOST_SEEN_THROUGH, Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, Graph, edges_of, pose_along
from cloudreg.registration.work import Work
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_SAMPLE = 256
LEAST_OVERLAP = 0.15
_LINKS_EACH, _LONGEST_DETOUR = 4, 3  # links that a station should have; links in a way round
_MISCLOSURE = 0.35  # voxels RMS that a loop may be open, times the root of its links


@dataclass(frozen=True, eq=False)
class Check:
    path: tuple[int, ...]  # through the tree, from the pair's target to its source
    verdict: Verdict
    objects: bool  # to a link on the path


def check(
    tree: Mapping[Edge, Verdict],
    earlier: Mapping[Edge, Check],
    stations: Sequence[Station],
    model: Model,
    work: Work,
) -> dict[Edge, Check]:
    """Follow the tree's predictions for its most telling pairs. Earlier checks are reused."""
    graph, poses = Graph(tree), {pair: verdict.pose for pair, verdict in tree.items()}
    paths = [graph.paths(node) for node in range(len(stations))]
    placed = [pose_along(paths[min(reach)][node], poses) for node, reach in enumerate(paths)]
    predicted = {
        (source, target): placed[target].inverse() @ placed[source]
        for target, reach in enumerate(paths)
        for source, path in reach.items()
        if source > target and len(path) > 2
    }

    def follow(pair: Edge) -> Check:
        path = paths[pair[1]][pair[0]]
        if pair in earlier and earlier[pair].path == path:
            return earlier[pair]
        return _follow(predicted[pair], path, stations[pair[0]], stations[pair[1]], model)

    interest = {
        pair: _interest(pose, *(stations[i] for i in pair)) for pair, pose in predicted.items()
    }
    chosen = _telling(interest, graph, paths)
    return dict(zip(chosen, work.each("closing loops", follow, chosen)))


def outvoted(tree: Mapping[Edge, Verdict], checks: Mapping[Edge, Check]) -> Edge | None:
    """The link that most loops object to, if more do than confirm it. Of equals, the weakest."""
    against: Counter[Edge] = Counter()
    for one in checks.values():
        for pair in edges_of(one.path):
            against[pair] += one.objects - (one.verdict.fault is None)
    worst = max(against, key=lambda pair: (against[pair], -tree[pair].score), default=None)
    return worst if worst and against[worst] > 0 else None


def misclosures(poses: Mapping[Edge, Similarity], stations: Sequence[Station]) -> dict[Edge, float]:
    """For each link on a loop: how far its shortest one leaves the source from itself, RMS."""
    graph = Graph(poses)
    return {
        pair: float(distance(pose_along(path, poses), pose, stations[pair[0]].coarse))
        for pair, pose in poses.items()
        if (path := graph.paths(pair[1], without=pair).get(pair[0]))
    }


def mutual_overlap(pose: Similarity, source: Station, target: Station) -> float:
    """The larger of the two shares, from a few points."""
    return max(
        evidence.overlap(pose, source.coarse, target.coarse, _SAMPLE),
        evidence.overlap(pose.inverse(), target.coarse, source.coarse, _SAMPLE),
    )


def _interest(pose: Similarity, source: Station, target: Station) -> float:
    """The overlap; or more than 1 for stations that stand in each other's empty space."""
    if np.linalg.norm(pose.translation) > source.coarse.radius + target.coarse.radius:
        return 0.0
    through = float(evidence.seen_through(pose, source, target, _SAMPLE))
    return 1 + through if through > MOST_SEEN_THROUGH else mutual_overlap(pose, source, target)


def _telling(
    interest: Mapping[Edge, float], graph: Graph, paths: Sequence[Mapping[int, tuple[int, ...]]]
) -> list[Edge]:
    """Pairs that brace a station, check a link that nothing else does, or close a long loop."""
    chosen, covered = [], set[Edge]()
    for pair in sorted(interest, key=lambda pair: -interest[pair]):
        if interest[pair] < LEAST_OVERLAP:
            break
        crossed = edges_of(paths[pair[1]][pair[0]])
        if (
            min(len(graph.neighbours[node]) for node in pair) < _LINKS_EACH
            or not covered.issuperset(crossed)
            or len(graph.paths(pair[1])[pair[0]]) - 1 > _LONGEST_DETOUR
        ):
            chosen.append(pair)
            covered.update(crossed)
            graph.add(pair)
    return chosen


def _follow(
    pose: Similarity, path: tuple[int, ...], source: Station, target: Station, model: Model
) -> Check:
    found = linking.follow(pose, source, target, model)
    if found.fault is None:
        if distance(found.pose, pose, source.coarse) < _MISCLOSURE * len(path) ** 0.5:
            return Check(path, found, False)
        return Check(path, replace(found, fault="it does not close its loop of stations"), True)
    # Where nothing holds it, ICP may slide off a right pose; then only the prediction counts.
    held = found.figures is not None and found.figures.hold.shares[0] >= LEAST_HOLD
    clashes = evidence.seen_through(pose, source, target, evidence.MANY) > MOST_SEEN_THROUGH
    return Check(path, found, found.contradicts and bool(held or clashes))
