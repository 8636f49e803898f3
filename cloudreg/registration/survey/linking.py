"""What the layout comes to: the links that are accepted, and the places of what is left out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cloudreg.io.names import listing
from cloudreg.registration.layout import explanations
from cloudreg.registration.layout.comparisons import Comparison
from cloudreg.registration.layout.explanations import CLASH, FORBIDDEN, MIRRORED, Verdict
from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.layout.model import NEGLIGIBLE
from cloudreg.registration.layout.probabilities import MOST_PLACES, Outlook
from cloudreg.registration.layout.score import Group, Join
from cloudreg.registration.layout.search import ways
from cloudreg.registration.pair.from_spots import Spots
from cloudreg.registration.survey.loops import loop_links
from cloudreg_kernels.core.transforms import Similarity


@dataclass(frozen=True)
class Wishes:
    names: Sequence[str]
    confidence: float
    reference: int | None
    forbidden: Collection[Edge]  # are never links, though their poses are still rivals

    @property
    def odds(self) -> float:
        return float(np.log(self.confidence / (1 - self.confidence)))


class Place(NamedTuple):
    station: int
    beside: int  # a station of the main group
    pose: Similarity  # from the voxels of the one into those of the other
    probability: float
    obstacle: str | None  # why an edit could not choose it


class Linking(NamedTuple):
    outlook: Outlook
    verdicts: dict[Edge, Verdict]  # the accepted links, and the best try of each group left apart
    tries: dict[int, Edge]  # which of those is each group's, by its first station
    before_edits: np.ndarray  # each station's group without the edits that join
    places: list[Place]  # where the groups that are left apart might stand
    doubts: list[str]  # such as edits and held poses that the clouds contradict

    @classmethod
    def of(
        cls,
        outlook: Outlook,
        homes: np.ndarray,
        before_edits: np.ndarray,
        mirrored: Mapping[Edge, Comparison],
        wishes: Wishes,
        doubts: Sequence[str],
    ) -> "Linking":
        comparisons, verdicts, best, places = outlook.comparisons, {}, {}, []
        groups = [
            whole.part(homes == home, comparisons)
            for whole in outlook.layout
            for home in np.unique(homes[whole.nodes])
        ]

        def closeness(one: Comparison) -> tuple[bool, float]:
            return not one.told, -comparisons.model.by_chance(one.support, one.cost)

        groups.sort(key=lambda x: (wishes.reference not in x.nodes, -len(x), x.nodes[0]))
        for group in groups[1:]:
            others = [other for other in groups if other is not group]
            joins = ways(group, others, comparisons, -NEGLIGIBLE)
            pairs = (pair for pair in comparisons.searched if _leaves(pair, group))
            tries = sorted((x for pair in pairs for x in comparisons.searched[pair]), key=closeness)
            if pair := next((pair for pair in mirrored if _leaves(pair, group)), None):
                verdicts[pair], best[group.nodes[0]] = Verdict(mirrored[pair].fit, MIRRORED), pair
            elif joins or tries:
                link, why = _refusal(group, joins, tries, outlook, wishes)
                verdicts[link.pair], best[group.nodes[0]] = Verdict(link.fit, why), link.pair
            places += _places(group, groups[0], joins, tries, outlook, wishes)
        tree = outlook.tree(homes, wishes.forbidden)
        loops, astray = loop_links(outlook, groups, tree, wishes.forbidden)
        for link in (*loops, *tree):
            verdicts[link.pair] = Verdict(link.fit, None, link.told > 0 or link not in tree)
        doubts = [*doubts, *_on_held(outlook, astray, wishes)]
        for spots in comparisons.priors.spots:
            if cause := _against(spots, outlook, homes, wishes):
                both = " and ".join(wishes.names[node] for node in spots.pair[::-1])
                doubts.append(f"the clouds contradict the join of {both}: {cause}")
        return cls(outlook, dict(sorted(verdicts.items())), best, before_edits, places, doubts)


def _leaves(pair: Edge, group: Group) -> bool:
    return group.has[pair[0]] != group.has[pair[1]]


def _seen_from(link: Comparison, group: Group) -> tuple[int, int, np.ndarray]:
    """The link's station in the group, its other one, and the pose of the first in the second."""
    a, b = link.pair
    return (a, b, link.matrix) if group.has[a] else (b, a, np.linalg.inv(link.matrix))


def _refusal(
    group: Group,
    joins: Sequence[Join],
    tries: Sequence[Comparison],
    outlook: Outlook,
    wishes: Wishes,
) -> tuple[Comparison, str]:
    """A group's best try at a link, and why that is not accepted."""
    comparisons = outlook.comparisons
    if not joins or joins[0].gain < wishes.odds:
        is_near = joins and joins[0].gain > -wishes.odds and not tries[0].told
        link = joins[0].link if is_near else tries[0]
        return link, explanations.fault(link, comparisons, wishes.odds) or CLASH
    near = [join for join in joins if join.gain > joins[0].gain - wishes.odds - 1]
    near.sort(key=lambda join: -len(join.source) - len(join.target))
    if joins[0].link.pair in wishes.forbidden and len(near) == 1:
        return joins[0].link, FORBIDDEN
    named = [_seen_from(join.link, group) for join in near]
    return near[0].link, explanations.rivalry(named, comparisons.stations, wishes.names)


def _places(
    group: Group,
    main: Group,
    joins: Sequence[Join],
    tries: Sequence[Comparison],
    outlook: Outlook,
    wishes: Wishes,
) -> list[Place]:
    """The group's places in the main one. If no edit could choose any, the best two."""
    comparisons, found = outlook.comparisons, []
    gains = {join.link: join.gain for join in joins if _leaves(join.link.pair, main)}
    for link in gains or [one for one in tries if _leaves(one.pair, main)][:1]:
        told = comparisons.model.joined
        obstacle = explanations.fault(link, comparisons, wishes.odds, told)
        if gains.get(link, -np.inf) + told < max([0, *gains.values()]) + wishes.odds:
            obstacle = obstacle or CLASH
        node, beside, matrix = _seen_from(link, group)
        probability = outlook.others(node, beside, matrix)[0]
        obstacle = FORBIDDEN if link.pair in wishes.forbidden else obstacle
        found.append(Place(node, beside, Similarity.from_matrix(matrix), probability, obstacle))
    return [one for one in found if not one.obstacle][:MOST_PLACES] or found[:2]


def _against(spots: Spots, outlook: Outlook, homes: np.ndarray, wishes: Wishes) -> str | None:
    """Why the layout is not as an edit's join has it."""
    source, target = spots.pair
    if homes[source] == homes[target]:
        pose = np.linalg.solve(outlook.poses[target], outlook.poses[source])
        if spots.suit(Similarity.from_matrix(pose)):
            return None
        return "they are placed otherwise; if that is wrong, forbid the links that hold them there"
    for one in outlook.comparisons.searched.get(spots.pair, ()):
        if spots.suit(one.fit.pose):
            return explanations.fault(one, outlook.comparisons, wishes.odds) or CLASH
    more = "; unless both scans are levelled, give three" * (len(spots.ours) < 3)
    return f"no pose of theirs brings the spots together{more}"


def _on_held(outlook: Outlook, astray: Sequence[Edge], wishes: Wishes) -> list[str]:
    """A doubt on held stations that fit well elsewhere, or cost more than any link could earn."""
    comparisons, held = outlook.comparisons, outlook.comparisons.held
    nodes = {node for pair in astray if held.keys() >= set(pair) for node in pair}
    for group in outlook.layout:
        for one in group.compared[np.isin(group.ends, list(held)).all(1)]:
            if sum(map(comparisons.cost, one.pair, one.against)) > comparisons.model.most:
                nodes.update(one.pair)
    names = [wishes.names[node] for node in sorted(nodes)]
    return [f"the clouds contradict the held poses of {listing(names)}"] * bool(names)
