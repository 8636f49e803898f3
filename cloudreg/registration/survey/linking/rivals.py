"""Whether a way to join two groups is clearly better than all that would rule it out."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair.from_targets import missed
from cloudreg.registration.pair.verdict import has_little_overlap, is_less_exact
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking.groups import (
    ByGroups,
    Candidate,
    Group,
    Join,
    Places,
    apart_in,
    same_place,
)
from cloudreg.registration.survey.linking.trials import Comparisons, Trial
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model

Condition = Callable[[Candidate], bool]


def always(link: Candidate) -> bool:
    return True


def never(link: Candidate) -> bool:
    return False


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
        self._joins: ByGroups[frozenset[Group], list[Join]] = ByGroups()
        self._trials: ByGroups[tuple[Join, ...], Trial] = ByGroups()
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
        for group in gone:
            self._joins.forget(group)
            self._trials.forget(group)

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
            self._joins.keep(key, sorted(found, key=lambda join: join.candidate.rank), a, b)
        return self._joins[key]

    def trial(self, join: Join) -> Trial:
        """The join's trial: every station of one group against every station of the other."""
        if (join,) not in self._trials:
            link = join.candidate
            pairs = self.comparisons.across(join.source, join.target, join.matrix, link.pair)
            self._trials.keep((join,), Trial(link.fit.balance, pairs), join.source, join.target)
        return self._trials[join,]

    def tie(
        self,
        join: Join,
        others: Sequence[Group] = (),
        is_set_aside: Condition = never,
        is_ruled_out: Condition = never,
    ) -> Tie | None:
        """The rivals that fit about as well as a join that has passed its trial, or None.

        Args:
            others: The other groups that have candidates with either of the join's two.
            is_set_aside: Whether a candidate with one of those is to be passed over.
            is_ruled_out: Whether such a candidate is no reason for doubt by itself.
        """
        small, large = sorted((join.source, join.target), key=len)
        if rival := next(self._contenders(small, large, join, never, [join]), None):
            return Tie(join, (rival,))

        def is_idle(link: Candidate) -> bool:
            return is_set_aside(link) or is_ruled_out(link)

        for third in others:
            # A stray station that would fit where many others do is no reason to doubt them.
            is_stray = len(third) < len(small)
            moves = list(self._contenders(small, third, join, is_idle))
            if is_stray and not moves:
                continue
            stays = list(self._contenders(large, third, join, is_set_aside if moves else is_idle))
            for end, ways in () if is_stray else ((small, moves), (large, stays)):
                for way in ways:
                    counts = way.candidate.fault is None and not is_idle(way.candidate)
                    if counts and not self._through(end, join, way).is_passed:
                        return Tie(join, (way,))
            of_source, of_target = (moves, stays) if small is join.source else (stays, moves)
            for first, second in product(of_source, of_target):
                if self._lead_elsewhere(join, first, second):
                    return Tie(join, (first, second))
        return None

    def _contenders(
        self, a: Group, b: Group, best: Join, is_idle: Condition, known: Sequence[Join] = ()
    ) -> Iterator[Join]:
        """The joins of two groups that are about as good as the `best`, each at a new place.

        A slight pose puts two groups almost out of each other's sight, where nothing contradicts
        it. So it beats no pose that passes, and one that is as pure and far stronger beats it.
        Targets speak for a pose, however many more of them match under another.
        """
        ours, little_overlap = self.trial(best), has_little_overlap(best.candidate.fit)
        places = Places(a, b, self._stations)
        for join in known:
            places.add(join)
        for join in self.joins(a, b):
            if is_idle(link := join.candidate):
                continue
            by_targets = bool(link.fit.targets) - bool(best.candidate.fit.targets)
            if by_targets < 0 and (link.fault or self._misses_targets(join)):
                continue
            may_pass = (little_overlap or by_targets > 0) and link.fault is None
            worse = ours.beats(link.fit.balance, link.fit.balance.detail) or is_less_exact(
                link.fit, best.candidate.fit
            )
            if (worse and not may_pass) or not places.add(join):
                continue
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
            link = max(join.candidate.fit.balance for join in (first, second))  # by agreeing area
            self._trials.keep((first, second), Trial(link, pairs), middle, ours, theirs)
        return self._trials[first, second]
