"""Links beyond the tree, which stiffen the adjustment and show how well its loops close.

They do not prove a place right: like rooms that are laid on one another close every loop.
"""

from collections.abc import Collection, Mapping, Sequence

from cloudreg.registration.layout.comparisons import Comparison
from cloudreg.registration.layout.graph import Edge, Graph, edges_of, pose_along
from cloudreg.registration.layout.probabilities import Outlook
from cloudreg.registration.layout.score import Group, pairs_in_sight
from cloudreg.registration.pair.fits import PairFit, fits
from cloudreg.registration.pair.poses import distance
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.transforms import Similarity

_LEAST_SHARED = 0.06  # of the samples
_LINKS_EACH, _LONGEST_DETOUR = 4, 3  # links that a station should have; links in a way round


def loop_links(
    outlook: Outlook,
    groups: Sequence[Group],
    tree: Sequence[Comparison],
    forbidden: Collection[Edge],
) -> tuple[list[Comparison], list[Edge]]:
    """Further links; and the pairs that fit well, but not where the layout puts them."""
    comparisons, graph = outlook.comparisons, Graph(one.pair for one in tree)
    linked = {one.pair: one for one in outlook.links(forbidden) if one.searched}
    seen = {
        x.pair: linked.get(x.pair, x) for own in groups for x in pairs_in_sight(own, comparisons)
    }
    skipped = {*forbidden, *(one.pair for one in tree)}
    likely = [x for x in seen if x not in skipped and seen[x].agreeing > _LEAST_SHARED]
    likely.sort(key=lambda pair: -seen[pair].agreeing)
    crossed = {pair: edges_of(graph.path(pair[1], pair[0])) for pair in likely}
    chosen = _useful_pairs(crossed, graph)

    def refined(pair: Edge) -> list[PairFit]:
        ends, pose = (
            (comparisons.stations[k] for k in pair),
            Similarity.from_matrix(seen[pair].matrix),
        )
        return comparisons.work.remembered(fits, pose[None], *ends, comparisons.motions)

    new, astray = [pair for pair in chosen if pair not in linked], []
    for one in comparisons.weighed(
        dict(zip(new, comparisons.work.each("closing loops", refined, new)))
    ):
        if not comparisons.are_one(one.pair[0], one.matrix[None], seen[one.pair].matrix)[0]:
            astray += [one.pair] * (comparisons.alone(one) > 0)
        elif comparisons.alone(one) > -comparisons.model.told and not len(one.fit.loose_motions):
            linked[one.pair] = one
    return _without_needless([linked[pair] for pair in chosen if pair in linked], tree), astray


def _without_needless(links: Sequence[Comparison], tree: Sequence[Comparison]) -> list[Comparison]:
    """The loop links, less the weak ones whose stations a short way of firmer links joins already.

    Such a link checks nothing new, and its own error would show as a misclosure of the firm ones.
    """
    weak = {one.pair for one in links if one.fit.is_weak and not one.fit.targets}
    firm = [one.pair for one in links if one.pair not in weak]
    firm += [one.pair for one in tree if not one.fit.is_weak]
    graph = Graph(firm)

    def is_needless(pair: Edge) -> bool:
        way = list(edges_of(graph.path(pair[1], pair[0])))
        is_checked = all(graph.path(b, a, without=(a, b)) for a, b in way)
        return 0 < len(way) <= _LONGEST_DETOUR and is_checked

    kept = []
    for one in sorted(links, key=lambda one: -one.fit.constraint.areas[0] / one.fit.agreeing):
        if one.pair not in weak or not is_needless(one.pair):
            kept.append(one)
            if one.pair in weak:
                graph.add(one.pair)
    return kept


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
