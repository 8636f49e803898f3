"""Which pairs of a survey to search, and how hard, until nothing likely is left."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from cloudreg.batch.device import alone
from cloudreg.io.saved.edits import Edits, SpotJoin
from cloudreg.registration import limits
from cloudreg.registration.names import walk_order
from cloudreg.registration.pair import expected, from_targets, verdict
from cloudreg.registration.pair.poses import nearest_in_model
from cloudreg.registration.pair.search import DEEP, PLANS, SHAPES, Depth, mirror_image, search
from cloudreg.registration.pair.verdict import Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import loops
from cloudreg.registration.survey.choosing import MOST_UNORDERED, Choice, untried
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking import by_spots, refusals
from cloudreg.registration.survey.linking.by_spots import Spots
from cloudreg.registration.survey.linking.groups import Candidate, Group
from cloudreg.registration.survey.linking.joining import Joining
from cloudreg.registration.survey.linking.places import Place, likely_places
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

# Pairs that a group may try in vain at each stage, before it is left on its own.
_TRIES_EXPECTED, _TRIES_SHAPES, _TRIES_DEEP = 8, 8, 3
_LEAST_OVERLAP = 0.02


class Linking(NamedTuple):
    verdicts: dict[Edge, Verdict]  # the accepted links, and the best try of each group left apart
    before_edits: list[frozenset[int]]  # by station, its group before the joins of the edits
    places: list[Place]  # where the groups that are left apart might stand
    doubts: list[str]  # such as edits and held poses that the clouds contradict


class LinkSearch:
    """Finds the links of a survey. The order of the walk only says which pairs to try first.

    Args:
        held: Poses that must stay, from each station's voxels into one of theirs.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        names: Sequence[str],
        model: Model,
        fixed_voxel: bool,
        work: Work,
        edits: Edits,
        held: Mapping[int, Similarity],
    ) -> None:
        self._stations, self._model, self._work, self._edits = stations, model, work, edits
        self._names, self._walk, self._fixed_voxel = names, walk_order(names), fixed_voxel
        matrices = {node: pose.matrix for node, pose in held.items()}
        forbidden = {edge(*pair) for pair in edits.forbidden}
        self._choice = Choice(stations, self._walk)
        self._joining = Joining(stations, model, work, matrices, forbidden, self._choice.order)
        self._doubts: list[str] = []
        self._best: dict[Edge, Candidate] = {}  # of each pair that was tried, good or not
        self._mirrored: set[Edge] = set()
        self._astray: list[Edge] = []  # pairs that fit well, but not where their group puts them

    def connect(self, initial: Mapping[int, Similarity]) -> Linking:
        places = {node: pose.translation for node, pose in initial.items()}
        self._follow(
            "following the initial poses",
            {
                (a, b): (
                    nearest_in_model(self._model, initial[b].inverse() @ initial[a]),
                    limits.INITIAL_WITHIN,
                )
                for a, b in self._choice.nearby(self._joining.groups, places)
            },
        )
        places = {k: x.scan.centre * x.scan.unit.metres for k, x in enumerate(self._stations)}
        nearby = self._choice.nearby(self._joining.groups, places)
        stored = {pair: expected.stored_pose(*self._ends(pair)) for pair in nearby}
        self._follow("trying the files' own frames", stored)
        self._search()
        loop_links = self._finish()
        before_edits = self._joining.graph.groups(len(self._stations))
        # The edits come last, so that each is tried against every station that is placed without.
        joins = self._work.each("following the edits", self._by_spots, self._edits.joins)
        if usable := [one for _, one in joins if one and one.fault is None]:
            self._joining.add(usable)
            loop_links = self._finish()
        refused = alone(
            lambda: refusals.of(
                self._joining, self._best, self._mirrored, self._stations, self._names
            )
        )
        links = {link.pair: link for link in [*loop_links, *self._joining.tree.values()]}
        accepted = {pair: Verdict(link.fit, None, link.expected) for pair, link in links.items()}
        verdicts = dict(sorted((refused | accepted).items()))
        return Linking(
            verdicts,
            before_edits,
            alone(lambda: likely_places(self._joining, self._best)),
            self._doubts
            + alone(lambda: refusals.of_edits(self._joining, joins, self._astray, self._names)),
        )

    def _by_spots(self, join: SpotJoin) -> tuple[Spots, Candidate | None]:
        ends = self._ends(edge(*join.stations))
        spots = by_spots.spots_of(join, *ends)
        known = [one.fit for one in self._joining.rivals.candidates(spots.pair)]
        return spots, by_spots.candidate(spots, known, *ends, self._model, self._work)

    def _follow(self, stage: str, poses: Mapping[Edge, tuple[Similarity, float]]) -> None:
        """Try known poses, and accept those that pass.

        One that ICP moves far must face its rivals.
        """

        def rough_overlap(pair: Edge) -> float:
            pose, reach = poses[pair]
            return self._work.remembered(expected.rough_overlap, pose, *self._ends(pair), reach)

        def attempt(pair: Edge) -> list[Candidate]:
            pose, reach = poses[pair]
            found = self._work.remembered(
                expected.follow, pose, *self._ends(pair), self._model, reach
            )
            return [Candidate(pair, fit, stayed) for fit, stayed in found]

        overlaps = dict(zip(poses, self._work.each(stage, rough_overlap, list(poses))))
        likely = [pair for pair in poses if overlaps[pair] > _LEAST_OVERLAP]
        tried: list[Edge] = []
        likely.sort(key=lambda pair: -overlaps[pair])
        while pairs := self._next(likely, tried, _TRIES_EXPECTED, self._joining.groups):
            self._try(stage, attempt, pairs, lambda candidate: candidate.expected)

    def _search(self) -> None:
        """Search many pairs quickly, so that no rival is missed, and then likely ones at length."""

        def has_plans(pair: Edge) -> bool:
            return all(station.has_plan for station in self._ends(pair))

        def sure(candidate: Candidate) -> bool:
            return verdict.is_beyond_doubt(candidate.fit)

        def at(depth: Depth) -> Callable[[Edge], list[Candidate]]:
            return lambda pair: self._candidates(pair, depth)

        def by_targets(pair: Edge, known: list[Candidate], by_two: bool) -> list[Candidate]:
            fits, ends = [candidate.fit for candidate in known], self._ends(pair)
            if min(len(station.targets) for station in ends) >= 2:
                arguments = fits, *ends, self._model, len(pairs), by_two
                seen = [station.targets for station in ends]
                fits = self._work.remembered(from_targets.with_targets, *arguments, also=seen)
            return [Candidate(pair, fit) for fit in fits]

        def quickly(pair: Edge) -> list[Candidate]:
            return by_targets(pair, at(PLANS if has_plans(pair) else SHAPES)(pair), by_two=False)

        def compare(stage: str, some: list[Edge]) -> None:
            self._joining.compared.update(some)
            self._joining.unsettled.is_sampled = any(untried(before, self._joining.compared))
            self._try(stage, quickly, some, sure)

        before = self._joining.groups
        pairs = self._choice.pairs(before)
        compare("comparing pairs", pairs)
        if more := self._more_pairs(before):
            pairs += more
            compare("comparing more pairs", more)
        apart = (p for p in pairs if self._joining.group_of(p[0]).has_one_end_of(p))
        if some := [p for p in apart if min(len(x.targets) for x in self._ends(p)) >= 2]:
            self._try(
                "matching targets", lambda pair: by_targets(pair, [], by_two=True), some, sure
            )
        for depth, tries, among in (
            (SHAPES, _TRIES_SHAPES, list(filter(has_plans, pairs))),
            (DEEP, _TRIES_DEEP, pairs),
        ):
            tried: list[Edge] = []
            among = sorted(among, key=self._rank)
            while some := self._next(among, tried, tries, self._worth_searching()):
                self._try("searching likely pairs", at(depth), some, sure)
        self._find_mirror_images(sorted(self._best, key=self._rank))

    def _more_pairs(self, before: Sequence[Group]) -> list[Edge]:
        """Further pairs for the groups that are left apart, or all where the names misled.

        Without the walk, a station may have been compared with like places and not with its own.
        """
        tried = self._joining.compared
        if not self._joining.unsettled.is_sampled:
            return []
        if not self._joining.assembly.follows_the_names:
            if len(self._stations) <= MOST_UNORDERED:
                self._joining.go_back_to(before)  # those joins had not met all their rivals
                return sorted(untried(before, tried))
            self._doubts.append(
                f"with over {MOST_UNORDERED} stations not all pairs are compared, and these names "
                "do not follow the walk, so like places may have been mistaken: number the "
                "stations in the order of scanning, or give --initial"
            )
        return self._choice.more_pairs(self._worth_searching(), self._joining.groups, tried)

    def _find_mirror_images(self, ranked: Sequence[Edge]) -> None:
        """Withdraw the pairs that fit far better with one station mirrored.

        Buildings are symmetric, so a fair part of a mirror image fits too.
        """

        def fits_better(pair: Edge) -> bool:
            image = self._work.remembered(
                mirror_image, *self._ends(pair), self._model, self._fixed_voxel
            )
            best = self._best[pair]
            return (
                image is not None
                and (
                    best.fault is not None
                    or best.fit.contradiction > verdict.about_as_good(image.contradiction)
                )
                and image.off_main_planes > best.fit.off_main_planes
            )

        pairs = self._next(ranked, [], 1, self._worth_searching())
        for pair, better in zip(pairs, self._work.each("trying mirror images", fits_better, pairs)):
            if better:
                self._mirrored.add(pair)
                self._joining.remove(pair)

    def _finish(self) -> list[Candidate]:
        """Join what is left, check the whole, and return the links that close its loops.

        A loop that ICP will not close gives a rival, and then the whole is checked again.
        """
        for _ in range(2):
            alone(self._joining.finish)
            loop_links = loops.loop_links(self._joining, self._stations, self._model, self._work)
            if not (
                astray := [
                    x for x in loop_links if not x.expected and verdict.could_be_right(x.fit)
                ]
            ):
                break
            self._joining.add(astray)
            self._astray += [one.pair for one in astray if one.fault is None]
        closed = [one for one in loop_links if one.expected and one.fault is None]
        return loops.without_needless(closed, self._joining)

    def _candidates(self, pair: Edge, depth: Depth) -> list[Candidate]:
        found = self._work.remembered(
            search, *self._ends(pair), self._model, depth, self._fixed_voxel
        )
        return [Candidate(pair, fit) for fit in found]

    def _try(
        self,
        stage: str,
        attempt: Callable[[Edge], list[Candidate]],
        pairs: Sequence[Edge],
        ready: Callable[[Candidate], bool],
    ) -> None:
        found = [one for some in self._work.each(stage, attempt, pairs) for one in some]
        for one in found:
            self._best[one.pair] = min(self._best.get(one.pair, one), one, key=lambda x: x.rank)
        self._joining.add(x for x in found if x.fault is None or verdict.could_be_right(x.fit))
        alone(lambda: self._joining.grow(ready))

    def _next(
        self, ranked: Sequence[Edge], tried: list[Edge], tries: int, groups: Sequence[Group]
    ) -> list[Edge]:
        """The best new pair out of each group that has `tries` left. They are added to `tried`."""
        home, known = self._joining.group_of, set(tried)
        spent = Counter(home(x) for p in tried if home(p[0]) is not home(p[1]) for x in p)
        best: dict[Group, Edge] = {}
        for pair in ranked:
            if pair not in known and home(pair[0]) is not home(pair[1]):
                for node in pair:
                    best.setdefault(home(node), pair)
        chosen = list(dict.fromkeys(best[x] for x in groups if x in best and spent[x] < tries))
        tried += chosen
        return chosen

    def _worth_searching(self) -> list[Group]:
        """The groups that more search may help: not the largest, nor one with two good places."""

        def is_tied(group: Group) -> bool:
            ways = self._joining.joins_from(group)
            sure = (way for way in ways if verdict.is_beyond_doubt(way.candidate.fit))
            return any(self._joining.rivals.trial(way).is_passed for way in sure)

        smaller = sorted(self._joining.groups, key=len, reverse=True)[1:]
        return alone(lambda: [group for group in smaller if not is_tied(group)])

    def _rank(self, pair: Edge) -> tuple[bool, bool, float]:
        """A key that sorts first pairs with a passing pose, then neighbours in the walk, then by
        fit.
        """
        best = self._best.get(pair)
        failed, cost = (best.fault is not None, best.fit.cost) if best else (True, float("inf"))
        return failed, abs(self._walk[pair[0]] - self._walk[pair[1]]) > 1, cost

    def _ends(self, pair: Edge) -> tuple[Station, Station]:
        return self._stations[pair[0]], self._stations[pair[1]]
