"""Links beyond the tree, which stiffen the adjustment and show how well its loops close.

They do not prove a place right: like rooms that are laid on one another close every loop.
"""

from collections.abc import Mapping, Sequence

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
        pair: np.linalg.solve(group.poses[pair[1]], group.poses[pair[0]])
        for group in joining.groups
        for pair in joining.rivals.comparisons.within(group)
        if pair not in joining.tree and pair not in joining.forbidden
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
        stayed = distance(fit.pose, pose, source.outline) < tolerance(source, float(lever))
        return Candidate(pair, fit, bool(stayed))

    shares = dict(zip(implied, work.each("looking for loops", shared, list(implied))))
    likely = sorted((p for p in shares if shares[p] > _LEAST_SHARED), key=lambda p: -shares[p])
    graph = joining.graph
    crossed = {
        p: [x for x in edges_of(graph.path(p[1], p[0])) if x in joining.tree] for p in likely
    }
    return work.each("closing loops", loop_link, _useful_pairs(crossed, Graph(joining.tree)))


def without_needless(links: Sequence[Candidate], joining: Joining) -> list[Candidate]:
    """The loop links, less the weak ones whose stations a short way of firm links joins already.

    Such a link checks nothing new, and its own error would show as a misclosure of the firm ones.
    """
    weak = {one.pair for one in links if one.fit.is_weak and not one.fit.targets}
    firm = [one.pair for one in links if one.pair not in weak]
    firm += [pair for pair, one in joining.tree.items() if not one.fit.is_weak]
    graph = Graph(firm)

    def is_needless(pair: Edge) -> bool:
        way = list(edges_of(graph.path(pair[1], pair[0])))
        is_checked = all(graph.path(b, a, without=(a, b)) for a, b in way)
        return 0 < len(way) <= _LONGEST_DETOUR and is_checked

    return [one for one in links if not (one.pair in weak and is_needless(one.pair))]


def misclosures(poses: Mapping[Edge, Similarity], stations: Sequence[Station]) -> dict[Edge, float]:
    """For each link on a loop: how far its shortest one leaves the source from itself, RMS."""
    graph = Graph(poses)
    return {
        pair: float(distance(pose_along(path, poses), pose, stations[pair[0]].outline))
        for pair, pose in poses.items()
        if (path := graph.path(pair[1], pair[0], without=pair))
    }


def _useful_pairs(crossed: Mapping[Edge, list[Edge]], graph: Graph) -> list[Edge]:
    """The pairs that steady a station, check a link that nothing else does, or close a long loop.

    Args:
        crossed: From the best pair to the worst, the tree's links between its two stations.
    """
    chosen, covered = [], set[Edge]()
    for pair, between in crossed.items():
        if (
            min(map(graph.degree, pair)) < _LINKS_EACH
            or not covered.issuperset(between)
            or not 0 < len(graph.path(pair[1], pair[0])) <= _LONGEST_DETOUR + 1
        ):
            chosen.append(pair)
            covered.update(between)
            graph.add(pair)
    return chosen
