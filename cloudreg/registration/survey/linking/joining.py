"""Joining groups of stations, the best pose first, and only where no rival is about as good."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from weakref import WeakSet

import numpy as np

from cloudreg.registration.pair.verdict import has_little_overlap
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, Graph, edge
from cloudreg.registration.survey.linking.groups import Candidate, Group, Join
from cloudreg.registration.survey.linking.rivals import Condition, Rivals, Tie, always, never
from cloudreg.registration.survey.linking.walk import Assembly, Unsettled
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model

_MOST_UNDOINGS = 2  # of one link; joining and undoing must come to an end
_RANK = attrgetter("candidate.rank")


class Joining:
    """A forest of accepted links, and the groups that it makes.

    Args:
        held: The poses of stations that are one group from the start, and stay one.
        forbidden: Pairs that are never linked. Their poses are still rivals.
        order: The stations that are not blank, by their names.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        model: Model,
        work: Work,
        held: Mapping[int, np.ndarray],
        forbidden: Collection[Edge],
        order: Sequence[int],
    ) -> None:
        self.rivals, self.forbidden = Rivals(stations, model, work), forbidden
        self.stations, self._order = stations, order
        self.compared: set[Edge] = set()
        self.tree: dict[Edge, Candidate] = {}
        nodes = [node for node, one in enumerate(stations) if not one.is_blank]
        self.held = [node for node in nodes if node in held]
        self.groups = [Group({node: np.eye(4)}) for node in nodes if node not in held]
        self.groups += [Group(held).part(self.held)] if self.held else []
        self._home = {node: group for group in self.groups for node in group.poses}
        self.unsettled = Unsettled(order, self._home)
        self._ties: dict[Join, Tie] = {}
        self._put_off: WeakSet[Join] = WeakSet()  # by a rival between the same two groups
        self._undone: Counter[Candidate] = Counter()

    def add(self, candidates: Iterable[Candidate]) -> None:
        self.rivals.add(candidates)
        self._ties.clear()

    def remove(self, pair: Edge) -> None:
        self.rivals.remove(pair)
        self._ties.clear()

    def go_back_to(self, groups: Sequence[Group]) -> None:
        """Take back the joins that were made since these were the groups."""
        self._replace(self.groups, groups)
        self.tree = {p: x for p, x in self.tree.items() if self._home[p[0]] is self._home[p[1]]}

    @property
    def graph(self) -> Graph:
        """The tree, and edges that tie the held stations to one another."""
        return Graph([*self.tree, *(edge(node, self.held[0]) for node in self.held[1:])])

    @property
    def assembly(self) -> Assembly:
        return Assembly(dict(self._home), self._order, self.stations, self.rivals, self.compared)

    def group_of(self, node: int) -> Group:
        return self._home[node]

    def grow(self, ready: Condition = always) -> None:
        """Make every join that passes its trial and has no rival, by candidates that are `ready`.

        A tie is only put off: as groups grow, a wrong pose clashes with more stations. Rivals by
        way of third groups are many, so for all but slight poses they are left to `finish`.
        """
        self._grow(ready, lambda link: has_little_overlap(link.fit))

    def finish(self) -> None:
        """Join what is left, and then judge each link and each station against all the others.

        Two groups may each wait for a poor pose between them to be ruled out. So joins are now
        made in spite of third groups, and what then does not hold is undone.

        What is undone becomes a third group, and in a building of like rooms any lone station fits
        on many others. So one doubt would undo the survey. A link that held while that station was
        in its place is therefore not doubted for a pose that the walk rules out as well.

        Of the many pieces that a large survey may then fall into, two would fit by chance, with
        nothing left to contradict them. So there a station is only put back where it was.
        """
        self.grow()
        self._grow(always, never)
        doubtful = {link for links in self._doubts(lambda _: never) for link in links}
        sound, assembly = set(self.tree.values()) - doubtful, self.assembly

        def may_mend(link: Candidate) -> bool:
            return not self.unsettled.is_sampled or link.expected or assembly.holds(link)

        def ruled_out_for(link: Candidate) -> Condition:
            return assembly.rules_out if link in sound else never

        while doubtful and self._review(ruled_out_for, may_mend):
            pass

    def joins_from(self, group: Group) -> list[Join]:
        """The joins to other groups whose candidates pass by themselves, from the best."""
        ways = (self.rivals.joins(group, other) for other in self._beside(group))
        joins = (join for some in ways for join in some if join.candidate.fault is None)
        return sorted(joins, key=_RANK)

    def tie(self, join: Join) -> Tie | None:
        """The rivals that keep a join of two current groups from being made, or None."""
        known = self._ties.get(join)
        if known and all(
            self._is_current(end) for x in known.rivals for end in (x.source, x.target)
        ):
            return known
        others = self._beside(join.source, join.target)
        if found := self.rivals.tie(join, others, self.unsettled.sets_aside):
            self._ties[join] = found
        return found

    def _is_current(self, group: Group) -> bool:
        return self._home[next(iter(group.poses))] is group

    def _beside(self, *groups: Group) -> list[Group]:
        """The other groups that these have candidates with."""
        nodes = set().union(*(self.rivals.partners[node] for x in groups for node in x.poses))
        found = dict.fromkeys(self._home[node] for node in sorted(nodes))
        return [group for group in found if group not in groups]

    def _open(self, ends: Iterable[tuple[Group, Group]], ready: Condition) -> list[Join]:
        return [
            join
            for a, b in ends
            for join in self.rivals.joins(a, b)
            if (link := join.candidate).fault is None
            and link.pair not in self.forbidden
            and self._undone[link] < _MOST_UNDOINGS
            and ready(link)
        ]

    def _grow(
        self, ready: Condition, heeds_third_groups: Condition, only: Sequence[Group] = ()
    ) -> None:
        """Make the joins that hold, or `only` those of these groups and of what they become."""
        nodes = {node for group in only for node in group.poses}

        def is_wanted(link: Candidate) -> bool:
            return ready(link) and not (only and nodes.isdisjoint(link.pair))

        def holds(join: Join) -> bool:
            link = join.candidate
            if join in self._put_off or self.unsettled.sets_aside(link):
                return False
            if (is_passed := self.rivals.trial(join).is_passed) and not link.expected:
                if self.rivals.tie(join):
                    self._put_off.add(join)
                if join in self._put_off or (heeds_third_groups(link) and self.tie(join)):
                    self.unsettled.note(link)
                    return False
            return is_passed

        def turn(join: Join) -> tuple[bool, tuple[bool, bool, bool, float]]:
            """A slight distant link waits until the walk's ties are known.

            A strong one does not: it makes a long corridor early, which then settles those ties.
            """
            link = join.candidate
            return self.unsettled.is_distant(link) and has_little_overlap(link.fit), link.rank

        every = {frozenset((a, b)): (a, b) for a in only or self.groups for b in self._beside(a)}
        waiting = sorted(self._open(every.values(), is_wanted), key=turn)
        while join := next(filter(holds, waiting), None):
            self.tree[join.candidate.pair] = join.candidate
            self._replace(gone := (join.source, join.target), (whole := join.joined(),))
            waiting = [x for x in waiting if x.source not in gone and x.target not in gone]
            waiting += self._open(((whole, other) for other in self._beside(whole)), is_wanted)
            waiting.sort(key=turn)

    def _review(self, ruled_out_for: Callable[[Candidate], Condition], may_mend: Condition) -> bool:
        """Undo the links of what is in doubt, and say whether there were any."""
        before = self._undone.total()
        for links in self._doubts(ruled_out_for):
            self._undo(links, may_mend)
        self._grow(may_mend, always)
        return self._undone.total() > before

    def _doubts(self, ruled_out_for: Callable[[Candidate], Condition]) -> Iterator[list[Candidate]]:
        """Each link that is in doubt, the latest first; and then all those of each such station."""
        for link in list(self.tree.values())[::-1]:
            with_source = self.graph.reached(link.pair[0], without=link.pair)
            if self._is_doubtful(link, with_source, ruled_out_for(link)):
                yield [link]
        # A station in the wrong room may hold two right ones together, and no cut frees it.
        for node in sorted({node for pair in self.tree for node in pair} - set(self.held)):
            if len(links := [link for pair, link in self.tree.items() if node in pair]) > 1:
                best = min(links, key=lambda link: link.rank)
                others = self.group_of(node).poses.keys() - {node}
                if self._is_doubtful(
                    best, {node} if node == best.pair[0] else others, ruled_out_for(best)
                ):
                    yield links

    def _is_doubtful(
        self, link: Candidate, with_source: Collection[int], is_ruled_out: Condition
    ) -> bool:
        """Whether the link would now fail to join these stations to the rest of their group."""
        whole = self.group_of(link.pair[0])
        sides = whole.part(with_source), whole.part(whole.poses.keys() - set(with_source))
        join, others = Join(link, *sides), self._beside(whole) if len(self.groups) > 1 else []
        passed = self.rivals.trial(join).is_passed
        holds = passed and (
            link.expected
            or not self.rivals.tie(join, others, self.unsettled.sets_aside, is_ruled_out)
        )
        self.rivals.forget(*sides)
        return not holds

    def _undo(self, links: Sequence[Candidate], may_mend: Condition) -> None:
        whole = self.group_of(links[0].pair[0])
        for link in links:
            del self.tree[link.pair]
            self.unsettled.note(link)
        self._undone.update(links)
        graph = self.graph
        ends = sorted({node for link in links for node in link.pair})
        self._replace((whole,), parts := [whole.part(graph.reached(node)) for node in ends])
        self._grow(may_mend, always, only=sorted(parts, key=len)[:-1])

    def _replace(self, old: Sequence[Group], new: Sequence[Group]) -> None:
        self.groups = [*(group for group in self.groups if group not in old), *new]
        self._home |= {node: group for group in new for node in group.poses}
        self.rivals.forget(*old)
