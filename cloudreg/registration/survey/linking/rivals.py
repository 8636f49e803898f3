"""Whether a way to join two groups is clearly better than all that would rule it out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair.from_targets import missed
from cloudreg.registration.pair.verdict import has_little_overlap, is_less_exact
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking.groups import Candidate, Group, Join, apart_in, same_place
from cloudreg.registration.survey.linking.trials import Comparisons, Trial
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model


@dataclass(frozen=True, eq=False)
class Tie:
    join: Join
    rivals: tuple[Join, ...]  # one, or two that lead round through a third group


class Rivals:
    """Holds the candidates, and remembers what it has worked out about groups."""

    def __init__(self, stations: Sequence[Station], model: Model, work: Work) -> None:
        self._stations, self.comparisons = stations, Comparisons(stations, model, work)
        self._candidates: defaultdict[Edge, list[Candidate]] = defaultdict(list)
        self._work, self.partners = work, defaultdict[int, set[int]](set)  # with candidates
        self._joins: dict[frozenset[Group], list[Join]] = {}
        self._trials: dict[tuple[Join, ...], Trial] = {}
        self._missed: WeakKeyDictionary[Join, int] = WeakKeyDictionary()

    def add(self, candidates: Iterable[Candidate]) -> None:
        for candidate in candidates:
            self._candidates[candidate.pair].append(candidate)
            self.partners[candidate.pair[0]].add(candidate.pair[1])
            self.partners[candidate.pair[1]].add(candidate.pair[0])
            self._joins.clear()

    def candidates(self, pair: Edge) -> list[Candidate]:
        return self._candidates.get(pair, [])

    def remove(self, pair: Edge) -> None:
        self._candidates.pop(pair, None)
        self._joins.clear()

    def forget(self, *gone: Group) -> None:
        """Free what is known of groups that are no more."""
        self._joins = {ends: x for ends, x in self._joins.items() if ends.isdisjoint(gone)}
        self._trials = {
            joins: trial
            for joins, trial in self._trials.items()
            if not any(join.source in gone or join.target in gone for join in joins)
        }

    def joins(self, a: Group, b: Group) -> list[Join]:
        """A join for each candidate between two groups, from the best."""
        if (key := frozenset((a, b))) not in self._joins:
            small, large = sorted((a, b), key=len)
            pairs = (edge(x, y) for x in small.poses for y in self.partners[x] if y in large.poses)
            found = (
                Join(candidate, *((a, b) if pair[0] in a else (b, a)))
                for pair in sorted(pairs)
                for candidate in self.candidates(pair)
            )
            self._joins[key] = sorted(found, key=lambda join: join.candidate.rank)
        return self._joins[key]

    def trial(self, join: Join) -> Trial:
        """The join's trial: every station of one group against every station of the other."""
        if (join,) not in self._trials:
            link = join.candidate
            pairs = self.comparisons.across(join.source, join.target, join.matrix, link.pair)
            self._trials[join,] = Trial(link.fit.balance, pairs)
        return self._trials[join,]

    def tie(self, join: Join, others: Sequence[Group]) -> Tie | None:
        """The rivals that fit about as well as a join that has passed its trial, or None.

        Args:
            others: The other groups that have candidates with either of the join's two.
        """
        ends = join.source, join.target
        if rival := next(self._contenders(*ends, join, [join]), None):
            return Tie(join, (rival,))
        for third in others:
            ours, theirs = (list(self._contenders(end, third, join, [])) for end in ends)
            # A stray station that would fit where many others do is no reason to doubt them.
            if len(third) >= min(map(len, ends)):
                for end, ways in zip(ends, (ours, theirs)):
                    for way in (way for way in ways if way.candidate.fault is None):
                        if not self._through(end, join, way).is_passed:
                            return Tie(join, (way,))
            for first in ours:
                for second in theirs:
                    if self._lead_elsewhere(join, first, second):
                        return Tie(join, (first, second))
        return None

    def _contenders(self, a: Group, b: Group, best: Join, known: list[Join]) -> Iterator[Join]:
        """The joins of two groups that are about as good as the `best`, each at a new place.

        A slight pose puts two groups almost out of each other's sight, where nothing contradicts
        it. So it beats no pose that passes, and one that is as pure and far stronger beats it.
        Targets speak for a pose, however many more of them match under another.
        """
        ours, little_overlap = self.trial(best), has_little_overlap(best.candidate.fit)
        for join in self.joins(a, b):
            link = join.candidate
            by_targets = bool(link.fit.targets) - bool(best.candidate.fit.targets)
            if by_targets < 0 and (link.fault or self._misses_targets(join)):
                continue
            may_pass = (little_overlap or by_targets > 0) and link.fault is None
            worse = ours.beats(link.fit.balance, link.fit.balance.detail) or is_less_exact(
                link.fit, best.candidate.fit
            )
            if (worse and not may_pass) or any(self.agree(join, other) for other in known):
                continue
            known.append(join)
            theirs = self.trial(join)
            if theirs.is_about_as_good_as(ours):
                if not (has_little_overlap(link.fit) and ours.outweighs(theirs)):
                    yield join
            elif may_pass and theirs.is_passed:
                yield join

    def _misses_targets(self, join: Join) -> bool:
        """Whether the join puts the targets of its two stations where the other group saw none."""
        if join not in self._missed:
            self._missed[join] = 0
            for group in (join.source, join.target):
                node, other = join.end_in(group), join.other(group)
                poses = np.linalg.solve(other.stacked, join.out_of(group) @ group.poses[node])
                views = zip(poses, (self._stations[k] for k in other.poses))
                unseen = [missed(self._stations[node], *view, self._work) for view in views]
                self._missed[join] += int(np.any(unseen, 0).sum())
        return self._missed[join] >= limits.MISSED_TARGETS

    def agree(self, join: Join, other: Join) -> bool:
        """Whether two joins of the same groups put them in one place."""
        lever = max(apart_in(group, join, other) for group in (join.source, join.target))
        return same_place(join, join.source, other.out_of(join.source), lever, self._stations)

    def _lead_elsewhere(self, join: Join, first: Join, second: Join) -> bool:
        """Whether two joins to a third group give the join's groups another place that stands.

        Like rooms fit on one another better than either fits the corridor. Only the corridor
        shows that they may be two.
        """
        third = first.other(join.source)
        matrix = second.out_of(third) @ first.out_of(join.source)
        shared = (third, first, second), (join.source, join, first), (join.target, join, second)
        lever = sum(apart_in(*ends) for ends in shared)
        if same_place(join, join.source, matrix, lever, self._stations):
            return False
        return self._through(third, first, second).is_about_as_good_as(self.trial(join))

    def _through(self, middle: Group, first: Join, second: Join) -> Trial:
        """The trial of the two groups that two joins put beside the `middle` one."""
        if (first, second) not in self._trials:
            ours, theirs = first.other(middle), second.other(middle)
            pairs = self.comparisons.across(
                ours, theirs, second.out_of(middle) @ first.out_of(ours)
            )
            link = max(
                first.candidate.fit.balance, second.candidate.fit.balance
            )  # by agreeing area
            self._trials[first, second] = Trial(link, pairs)
        return self._trials[first, second]
