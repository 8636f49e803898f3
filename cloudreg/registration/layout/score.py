"""The score of a group of stations, and what joining two groups gains.

    score = credit of the best spanning tree + priors of all pairs - cost of each station

Each link of the tree first has to make up for the prior that its two sides share nothing.

Credit that was summed over all pairs would reward laying like rooms on one another. A patch that
is contradicted pays once, however many scanners saw through it. Poses here are 4x4 matrices.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from cloudreg.registration.layout.comparisons import Comparison, Comparisons, Request
from cloudreg.registration.layout.graph import components, spanning

Against = dict[int, tuple[int, float]]  # by station: the bits of its contradicted patches, and cost


@dataclass(frozen=True, eq=False)
class Group:
    nodes: np.ndarray  # its stations, in order
    poses: np.ndarray  # (n, 4, 4) of all the survey's stations, of which only its own count
    apart: float  # what each link has to make up for
    compared: np.ndarray = field(default_factory=lambda: np.empty(0, object))  # its pairs in sight
    ends: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))  # of each of those
    terms: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # and its `terms`
    against: Against = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def has(self) -> np.ndarray:
        return np.isin(np.arange(len(self.poses)), self.nodes, kind="table")

    @cached_property
    def tree(self) -> np.ndarray:
        """The rows of its links."""
        return spanning(self.ends, self.terms[:, 0])

    @property
    def cost(self) -> float:
        return sum(own for _, own in self.against.values())

    @cached_property
    def score(self) -> float:
        return (self.terms[self.tree, 0] - self.apart).sum() + self.terms[:, 1].sum() - self.cost

    def cuts(self, uncut: Collection[Comparison] = ()) -> list[np.ndarray]:
        """For each link of a best tree that parts none of those links, its smaller side (n,)."""
        is_uncut = np.array([one in uncut for one in self.compared], bool)
        tree, sides = spanning(self.ends, self.terms[:, 0] + 1e6 * is_uncut), []
        for row in tree[~is_uncut[tree]]:
            labels = components(self.ends[tree[tree != row]], len(self.poses))
            side = labels == labels[self.ends[row, 0]]
            sides.append(side if 2 * side.sum() <= len(self) else self.has & ~side)
        return sides

    def links_across(self, side: np.ndarray) -> np.ndarray:
        """Those that earn credit, between the stations of a mask (n,) and the others."""
        return self.compared[(side[self.ends].sum(1) == 1) & (self.terms[:, 0] > 0)]

    def part(self, has: np.ndarray, comparisons: Comparisons) -> "Group":
        """Those of its stations that a mask (n,) keeps."""
        inside = has[self.ends]
        kept, exposed = inside.all(1), np.unique(self.ends[inside & ~inside[:, ::-1]])
        nodes = self.nodes[has[self.nodes]]
        against = {k: self.against[k] for k in self.against.keys() & {*nodes} - {*exposed}}
        again = self.compared[kept & np.isin(self.ends, exposed).any(1)]
        against |= _paid(again, against, comparisons)
        compared, ends, terms = self.compared[kept], self.ends[kept], self.terms[kept]
        return Group(nodes, self.poses, self.apart, compared, ends, terms, against)

    def pieces(self, has: np.ndarray, comparisons: Comparisons) -> list["Group"]:
        """The same, in the pieces that its links then hold together."""
        labels = components(self.ends[has[self.ends].all(1) & (self.terms[:, 0] > 0)], len(has))
        own = np.unique(labels[has & self.has])
        return [self.part(labels == label, comparisons) for label in own]

    def with_pairs(self, more: Sequence[Comparison], against: Against) -> "Group":
        more = [one for one in more if one.credit or any(one.against)]
        return replace(
            self,
            compared=np.append(self.compared, np.array(more, object)),
            ends=np.vstack([self.ends, *(one.pair for one in more)]),
            terms=np.vstack([self.terms, *(one.terms for one in more)]),
            against=self.against | against,
        )


def pairs_in_sight(group: Group, comparisons: Comparisons) -> list[Comparison]:
    pairs = _in_sight(group.nodes, group.nodes, group.poses, comparisons)
    return comparisons.at(_requests(pairs[pairs[:, 0] > pairs[:, 1]], group.poses, None))


def group_at(poses: Mapping[int, np.ndarray], comparisons: Comparisons) -> Group:
    """The stations at those poses. Those that are held must be all among them, or none."""
    every = [poses.get(node, np.eye(4)) for node in range(len(comparisons.stations))]
    group = Group(np.array(sorted(poses)), np.array(every), comparisons.model.apart)
    found = pairs_in_sight(group, comparisons) + [x for x in comparisons.ties if x.pair[0] in poses]
    return group.with_pairs(found, _paid(found, {}, comparisons))


@dataclass(eq=False)
class Join:
    """Two groups, put together by a link from a station of `source` to one of `target`."""

    link: Comparison
    source: Group
    target: Group
    compared: dict[Comparison, None] = field(default_factory=dict)
    against: Against = field(default_factory=dict)
    gain: float = 0.0

    @cached_property
    def move(self) -> np.ndarray:
        """From the frame of `source` into that of `target`."""
        ours, theirs = self.link.pair
        return self.target.poses[theirs] @ self.link.matrix @ np.linalg.inv(self.source.poses[ours])

    @cached_property
    def poses(self) -> np.ndarray:
        poses = self.target.poses.copy()
        poses[self.source.nodes] = self.move @ self.source.poses[self.source.nodes]
        return poses

    def joined(self) -> Group:
        a, b = self.source, self.target
        nodes, compared = np.union1d(a.nodes, b.nodes), np.append(a.compared, b.compared)
        ends, terms = np.vstack([a.ends, b.ends]), np.vstack([a.terms, b.terms])
        both = Group(nodes, self.poses, a.apart, compared, ends, terms, a.against | b.against)
        return both.with_pairs(list(self.compared), self.against)

    def take_in(self, found: Iterable[Comparison], comparisons: Comparisons) -> None:
        found = [one for one in found if one not in self.compared]
        self.compared |= dict.fromkeys(found)

        def before(node: int) -> tuple[int, float]:
            return self.source.against.get(node) or self.target.against.get(node, (0, 0.0))

        known = {k: self.against.get(k) or before(k) for one in found for k in one.pair}
        self.against |= _paid(found, known, comparisons)
        in_tree, anyway = zip(*(one.terms for one in self.compared))
        earned = max(in_tree) + sum(anyway)
        paid = sum(cost - before(node)[1] for node, (_, cost) in self.against.items())
        self.gain = earned - self.source.apart - paid

    def further_pairs(self, comparisons: Comparisons) -> Iterator[list[Request]]:
        """Those in sight, in growing blocks from the link outwards: most joins fail on a few."""
        place, done = self.poses[list(self.link.pair), :3, 3].mean(0), {self.link.pair}
        ours, theirs = (
            x.nodes[np.argsort(np.square(self.poses[x.nodes, :3, 3] - place).sum(1))]
            for x in (self.source, self.target)
        )
        for most in (3, 8, len(self.poses)):
            seen = _in_sight(ours[:most], theirs[:most], self.poses, comparisons)
            pairs = [x for x in map(tuple, np.sort(seen)[:, ::-1].tolist()) if x not in done]
            done.update(pairs)
            start = 0
            while start < len(pairs):
                block, start = pairs[start : 2 * start + 8], 2 * start + 8
                yield _requests(np.array(block), self.poses, place)
            if most >= max(len(ours), len(theirs)):
                return


def tried(
    joins: Sequence[Join],
    comparisons: Comparisons,
    least: float,
    barred: Collection[Comparison] = (),
) -> list[Join]:
    """The joins that gain more than `least` and bring none of the `barred` back, from the best.

    All go through their pairs side by side, so that each round is one batch.
    """

    def is_alive(join: Join, hope: float = comparisons.model.walk) -> bool:
        return join.gain + hope > least and join.compared.keys().isdisjoint(barred)

    for join in joins:
        join.take_in([join.link], comparisons)
    going = {join: join.further_pairs(comparisons) for join in joins}
    while going := {join: blocks for join, blocks in going.items() if is_alive(join)}:
        asked = {join: next(blocks, []) for join, blocks in going.items()}
        answers = iter(comparisons.at([one for block in asked.values() for one in block]))
        for join, block in asked.items():
            join.take_in([next(answers) for _ in block], comparisons)
            if not block:
                del going[join]
    return sorted((join for join in joins if is_alive(join, 0)), key=lambda join: -join.gain)


def _paid(found: Iterable[Comparison], known: Against, comparisons: Comparisons) -> Against:
    """The patches and the cost of each station against which these say something new."""
    bits: dict[int, int] = {}
    for one in found:
        for node, own in zip(one.pair, one.against):
            if own and (old := bits.get(node) or known.get(node, (0,))[0]) | own != old:
                bits[node] = old | own
    return {node: (own, comparisons.cost(node, own)) for node, own in bits.items()}


def _in_sight(
    a: np.ndarray, b: np.ndarray, poses: np.ndarray, comparisons: Comparisons
) -> np.ndarray:
    """The pairs (m, 2) of those stations whose scans may meet, from the nearest."""
    distances = cdist(poses[a, :3, 3], poses[b, :3, 3])
    ours, theirs = (comparisons.radii[k] * np.linalg.norm(poses[k, :3, 0], axis=1) for k in (a, b))
    rows, columns = np.nonzero(distances <= ours[:, None] + theirs)
    return np.c_[a[rows], b[columns]][np.argsort(distances[rows, columns], kind="stable")]


def _requests(pairs: np.ndarray, poses: np.ndarray, link: np.ndarray | None) -> list[Request]:
    ours, theirs = poses[pairs.T]
    levers = np.linalg.norm(ours[:, :3, 3] - (theirs[:, :3, 3] if link is None else link), axis=1)
    return [*map(Request, map(tuple, pairs.tolist()), np.linalg.solve(theirs, ours), levers)]
