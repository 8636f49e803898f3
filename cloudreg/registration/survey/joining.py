"""Joining groups of stations, the best pose first, and only where no rival is about as good."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import combinations

import numpy as np

from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, Graph
from cloudreg.registration.survey.groups import Candidate, Group, Join
from cloudreg.registration.survey.rivals import Rivals, Tie
from cloudreg_kernels.models import Model

_MOST_UNDOINGS = 2  # of one link; joining and undoing must come to an end


class Joining:
    """A forest of accepted links, and the groups that it makes."""

    def __init__(self, stations: Sequence[Station], model: Model) -> None:
        self.rivals = Rivals(stations, model)
        self.tree: dict[Edge, Candidate] = {}
        self.groups = [
            Group({node: np.eye(4)}) for node, one in enumerate(stations) if not one.is_blank
        ]
        self._ties: dict[Join, Tie] = {}
        self._undone: Counter[Candidate] = Counter()

    def add(self, candidates: Iterable[Candidate]) -> None:
        self.rivals.add(candidates)
        self._ties.clear()

    def remove(self, pair: Edge) -> None:
        self.rivals.remove(pair)
        self._ties.clear()

    def group_of(self, node: int) -> Group:
        return next(group for group in self.groups if node in group)

    def grow(self, ready: Callable[[Candidate], bool] = lambda candidate: True) -> None:
        """Make every join that passes its trial and has no rival, by candidates that are `ready`.

        A tie is only put off: as groups grow, a wrong pose clashes with more stations.
        """
        self._grow(ready, self.tie)

    def finish(self) -> None:
        """Join what is left, and then judge each link and each station against all the others.

        Two groups may each wait for a poor pose between them to be ruled out. So joins are now
        made in spite of third groups, and what then does not hold is undone.
        """
        self.grow()
        self._grow(lambda candidate: True, lambda join: self.rivals.tie(join, []))
        while self._undo_one():
            self.grow()

    def ways_out(self, group: Group) -> list[Join]:
        """The joins to other groups whose candidates pass by themselves, from the best."""
        ways = (self.rivals.joins(group, other) for other in self.groups if other is not group)
        joins = (join for some in ways for join in some if join.candidate.fault is None)
        return sorted(joins, key=lambda join: join.candidate.rank)

    def tie(self, join: Join) -> Tie | None:
        """Why a join between two of today's groups is put off, if it is."""
        known = self._ties.get(join)
        if known and all(x.source in self.groups and x.target in self.groups for x in known.rivals):
            return known
        others = [group for group in self.groups if group not in (join.source, join.target)]
        if found := self.rivals.tie(join, others):
            self._ties[join] = found
        return found

    def _open(self, ready: Callable[[Candidate], bool]) -> list[Join]:
        joins = (join for ends in combinations(self.groups, 2) for join in self.rivals.joins(*ends))
        joins = (join for join in joins if join.candidate.fault is None)
        usable = (
            x for x in joins if ready(x.candidate) and self._undone[x.candidate] < _MOST_UNDOINGS
        )
        return sorted(usable, key=lambda join: join.candidate.rank)

    def _grow(self, ready: Callable[[Candidate], bool], tie: Callable[[Join], Tie | None]) -> None:
        def holds(join: Join) -> bool:
            return self.rivals.trial(join).is_passed and (join.candidate.expected or not tie(join))

        while join := next(filter(holds, self._open(ready)), None):
            self.tree[join.candidate.pair] = join.candidate
            self._replace((join.source, join.target), (join.joined(),))

    def _undo_one(self) -> bool:
        """Find a link or a station that is in doubt, the latest first, and undo its links."""
        graph, latest = Graph(self.tree), list(self.tree.values())[::-1]
        for link in latest:
            if self._is_doubtful(link, graph.paths(link.pair[0], without=link.pair)):
                return self._undo([link])
        # A station in the wrong room may hold two right ones together, and no cut frees it.
        for node in (node for node, around in graph.neighbours.items() if len(around) > 1):
            links = [link for link in latest if node in link.pair]
            best = min(links, key=lambda link: link.rank)
            others = self.group_of(node).poses.keys() - {node}
            if self._is_doubtful(best, {node} if node == best.pair[0] else others):
                return self._undo(links)
        return False

    def _is_doubtful(self, link: Candidate, with_source: Collection[int]) -> bool:
        """Whether the link would not join these stations to the rest of their group today."""
        whole = self.group_of(link.pair[0])
        sides = whole.part(with_source), whole.part(whole.poses.keys() - set(with_source))
        join, others = Join(link, *sides), [group for group in self.groups if group is not whole]
        passed = self.rivals.trial(join).is_passed
        holds = passed and (link.expected or self.rivals.tie(join, others) is None)
        self.rivals.forget(*sides)
        return not holds

    def _undo(self, links: Sequence[Candidate]) -> bool:
        whole = self.group_of(links[0].pair[0])
        for link in links:
            del self.tree[link.pair]
        self._undone.update(links)
        graph = Graph(self.tree)
        ends = sorted({node for link in links for node in link.pair})
        self._replace((whole,), [whole.part(graph.paths(node)) for node in ends])
        return True

    def _replace(self, old: Sequence[Group], new: Sequence[Group]) -> None:
        self.groups = [*(group for group in self.groups if group not in old), *new]
        self.rivals.forget(*old)
