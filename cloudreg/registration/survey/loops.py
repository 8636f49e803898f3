"""Links beyond the tree, which stiffen the adjustment and show how well its loops close.

They do not prove a place right: like rooms that are laid on one another close every loop.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from cloudreg.registration.pair.fits import fits
from cloudreg.registration.pair.poses import distance
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, Graph, edges_of, pose_along
from cloudreg.registration.survey.linking.groups import Candidate, tolerance
from cloudreg.registration.survey.linking.joining import Joining
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

_LEAST_SHARED = 0.1  # of the smaller station
_LINKS_EACH, _LONGEST_DETOUR = 4, 3  # links that a station should have; links in a way round


def loop_links(
    joining: Joining, stations: Sequence[Station], model: Model, work: Work
) -> list[Candidate]:
    """Further links, refined from the poses that the tree implies.

    One that stayed is `expected`.
    """
    implied = {
        (source, target): np.linalg.solve(group.poses[target], group.poses[source])
        for group in joining.groups
        for target, source in combinations(sorted(group.poses), 2)
        if (source, target) not in joining.tree and (source, target) not in joining.forbidden
    }

    def shared(pair: Edge) -> float:
        agreeing = joining.rivals.comparisons.balance(pair, implied[pair]).agreeing
        return agreeing / (2 * min(stations[node].area for node in pair))

    def loop_link(pair: Edge) -> Candidate:
        (source, target), pose = (
            (stations[node] for node in pair),
            Similarity.from_matrix(implied[pair]),
        )
        [fit] = work.remembered(fits, pose[None], source, target, model)
        lever = sum(np.linalg.norm(joining.tree[x].fit.pose.translation) for x in crossed[pair])
        stayed = distance(fit.pose, pose, source.sampled) < tolerance(source, float(lever))
        return Candidate(pair, fit, bool(stayed))

    shares = work.alone(lambda: {pair: shared(pair) for pair in implied})
    likely = sorted((p for p in shares if shares[p] > _LEAST_SHARED), key=lambda p: -shares[p])
    graph = joining.graph
    paths = [graph.paths(node) for node in range(len(stations))]
    crossed = {p: [x for x in edges_of(paths[p[1]][p[0]]) if x in joining.tree] for p in likely}
    return work.each("closing loops", loop_link, _useful_pairs(crossed, Graph(joining.tree)))


def misclosures(poses: Mapping[Edge, Similarity], stations: Sequence[Station]) -> dict[Edge, float]:
    """For each link on a loop: how far its shortest one leaves the source from itself, RMS."""
    graph = Graph(poses)
    return {
        pair: float(distance(pose_along(path, poses), pose, stations[pair[0]].sampled))
        for pair, pose in poses.items()
        if (path := graph.paths(pair[1], without=pair).get(pair[0]))
    }


def _useful_pairs(crossed: Mapping[Edge, list[Edge]], graph: Graph) -> list[Edge]:
    """The pairs that steady a station, check a link that nothing else does, or close a long loop.

    Args:
        crossed: From the best pair to the worst, the tree's links between its two stations.
    """
    chosen, covered = [], set[Edge]()
    for pair, between in crossed.items():
        if (
            min(len(graph.neighbours[node]) for node in pair) < _LINKS_EACH
            or not covered.issuperset(between)
            or not 0 < len(graph.paths(pair[1]).get(pair[0], ())) <= _LONGEST_DETOUR + 1
        ):
            chosen.append(pair)
            covered.update(between)
            graph.add(pair)
    return chosen
