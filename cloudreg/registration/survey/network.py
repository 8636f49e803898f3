"""Which poses the layout gets to choose from: the pairs that are searched, and how hard."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cloudreg.batch.device import alone
from cloudreg.io.saved.edits import Edits
from cloudreg.registration import limits
from cloudreg.registration.layout.comparisons import Comparison, Comparisons, best_of
from cloudreg.registration.layout.graph import Edge, edge, spanning
from cloudreg.registration.layout.model import NEGLIGIBLE
from cloudreg.registration.layout.priors import Priors
from cloudreg.registration.layout.search import best_layout
from cloudreg.registration.names import walk_order
from cloudreg.registration.pair import expected, from_spots, from_targets
from cloudreg.registration.pair.expected import Expected
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.pair.poses import nearest_in_model
from cloudreg.registration.pair.search import DEEP, FAR, PLANS, SHAPES, Depth, search
from cloudreg.registration.station.station import Station, mirrored
from cloudreg.registration.survey.choosing import MOST_UNORDERED, Choice
from cloudreg.registration.survey.linking import Linking, Wishes
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

_LEAST_OVERLAP, _FOLLOWED = 0.02, 2  # of an expected pose; and such poses for each station
_ROUNDS = (SHAPES, 2), (SHAPES, 6), (DEEP, 1), (DEEP, 2)  # each with the pairs that a group gets


class LinkSearch:
    """
    Args:
        held: Poses that must stay, from each station's voxels into one of theirs.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        wishes: Wishes,
        model: Model,
        fixed_voxel: bool,
        work: Work,
        held: Mapping[int, Similarity],
    ) -> None:
        self._stations, self._wishes, self._model, self._work = stations, wishes, model, work
        self._fixed_voxel, walk = fixed_voxel, walk_order(wishes.names)
        matrices = {k: pose.matrix for k, pose in held.items() if not stations[k].is_blank}
        self._comparisons = Comparisons(stations, model, work, Priors(walk), matrices)
        self._choice = Choice(stations, walk)
        self._doubts: list[str] = []
        self._mirrored: dict[Edge, Comparison] = {}
        self._decide()

    def connect(self, initial: Mapping[int, Similarity], edits: Edits) -> Linking:
        astray = self._follow(initial)
        pairs = self._compare(astray)
        self._search_further(pairs)
        before_edits = self._homes
        # The edits come last, so that each is tried against every station that is placed without.
        spots = [from_spots.spots_of(x, *self._ends(edge(*x.stations))) for x in edits.joins]
        if (near := {edge(*pair) for pair in edits.near}) or spots:
            self._comparisons.tell(replace(self._comparisons.priors, near=near, spots=spots))
            self._add("following the edits", sorted({one.pair for one in spots}), self._by_spots)
            self._add("following the edits", sorted(near), self._at(DEEP))
            self._decide()
        return alone(
            lambda: Linking.of(
                self._outlook, self._homes, before_edits, self._mirrored, self._wishes, self._doubts
            )
        )

    def _decide(self) -> None:
        self._work.progress("choosing the layout", 0, 1)
        self._outlook = alone(lambda: best_layout(self._comparisons))
        wishes = self._wishes
        self._homes = self._outlook.sure_groups(
            wishes.confidence, wishes.reference, wishes.forbidden
        )
        self._work.progress("choosing the layout", 1, 1)

    def _add(
        self, stage: str, pairs: Sequence[Edge], attempt: Callable[[Edge], list[PairFit]]
    ) -> bool:
        return self._comparisons.add(dict(zip(pairs, self._work.each(stage, attempt, pairs))))

    def _follow(self, initial: Mapping[int, Similarity]) -> dict[Edge, list[PairFit]]:
        """Try the poses that are given. Returns the fits that ICP moved far, which need rivals."""
        stage, stations = "trying the given poses", self._stations
        places = {k: x.scan.centre * x.scan.unit.metres for k, x in enumerate(stations)}
        given = {
            x: expected.stored_pose(*self._ends(x))
            for x in self._choice.nearby(self._homes, places)
        }
        for a, b in self._choice.nearby(
            self._homes, {k: x.translation for k, x in initial.items()}
        ):
            pose = nearest_in_model(self._model, initial[b].inverse() @ initial[a])
            given[a, b] = Expected(pose, limits.INITIAL_WITHIN, stations[a])
        self._comparisons.tell(replace(self._comparisons.priors, expected=given))

        def run(job: Callable, *more: Model) -> Callable:
            return lambda x: self._work.remembered(job, *given[x][:2], *self._ends(x), *more)

        shares = np.array(self._work.each(stage, run(expected.rough_overlap), list(given)))
        ends, shares = np.array(list(given), int).reshape(-1, 2), shares - _LEAST_OVERLAP
        likely = [edge(*x) for x in ends[np.argsort(-shares)[: np.sum(shares > 0)]].tolist()]
        pairs = {edge(*x) for x in ends[spanning(ends, shares)].tolist()}
        pairs = sorted(pairs.union(_best_of_each(likely, self._homes, _FOLLOWED)))
        found = dict(zip(pairs, self._work.each(stage, run(expected.follow, self._model), pairs)))
        if self._comparisons.add(
            {x: [y for y in found[x] if given[x].suits(y.pose)] for x in found}
        ):
            self._decide()
        return {x: [y for y in found[x] if not given[x].suits(y.pose)] for x in found}

    def _compare(self, astray: Mapping[Edge, list[PairFit]]) -> list[Edge]:
        """Search many pairs quickly, so that no rival is missed, and return those pairs."""

        def by_targets(pair: Edge, fits: list[PairFit], by_two: bool) -> list[PairFit]:
            if min(len(station.targets) for station in self._ends(pair)) < 2:
                return fits
            arguments = fits, *self._ends(pair), self._model, len(pairs), by_two
            seen = [station.targets for station in self._ends(pair)]
            return self._work.remembered(from_targets.with_targets, *arguments, also=seen)

        def quickly(pair: Edge) -> list[PairFit]:
            found = self._at(PLANS if self._has_plans(pair) else SHAPES)(pair)
            return by_targets(pair, [*found, *astray.get(pair, ())], by_two=False)

        before, choice = self._homes, self._choice
        pairs = choice.pairs(before, before >= 0)
        if self._add("comparing pairs", pairs, quickly):
            self._decide()
        if any(choice.untried(before, tried := set(pairs))):
            more = choice.pairs(self._homes, self._lost(), tried)
            if not choice.follows_the_names({x.pair for x in self._outlook.links(())}, tried):
                # A station may then have been compared with like places, and not with its own.
                if len(before) <= MOST_UNORDERED:
                    more = sorted(choice.untried(before, tried))
                else:
                    self._doubts.append(
                        f"with over {MOST_UNORDERED} stations not all pairs are compared, and these "
                        "names do not follow the walk, so like places may have been mistaken: "
                        "number the stations in the order of scanning, or give --initial"
                    )
            pairs += more
            if self._add("comparing more pairs", more, quickly):
                self._decide()
        apart = [(a, b) for a, b in pairs if self._homes[a] != self._homes[b]]
        if self._add("matching targets", apart, lambda pair: by_targets(pair, [], by_two=True)):
            self._decide()
        return pairs

    def _search_further(self, pairs: Sequence[Edge]) -> None:
        """Search at length where a group has no place, or a link might have a rival yet."""
        comparisons, tried, compared = self._comparisons, set(), set(pairs)

        def rank(pair: Edge) -> float:
            known = comparisons.searched.get(pair)
            walked = comparisons.priors.on_neighbours(pair, comparisons.model) > 0
            return (
                min(comparisons.rank(known[0]) if known else np.inf, NEGLIGIBLE)
                - NEGLIGIBLE * walked
            )

        def doubtful(depth: Depth | None, most: int) -> list[Edge]:
            is_new = depth is not SHAPES
            untried = (
                x for x in pairs if (x, depth) not in tried and (is_new or self._has_plans(x))
            )
            chosen = _best_of_each(sorted(untried, key=rank), self._homes, most, self._lost())
            weak = (x.pair for x in self._outlook.tree(self._homes, ()) if comparisons.is_slight(x))
            chosen += [x for x in weak if is_new and (x, depth) not in tried]
            tried.update((pair, depth) for pair in chosen)
            return sorted(set(chosen))

        for depth, most in _ROUNDS:
            if self._add("searching likely pairs", doubtful(depth, most), self._at(depth)):
                self._decide()
        # Where a site repeats, the plans prefer the poses that overlap most, and may miss the true one.
        for _ in _ROUNDS:
            tree = (
                x.pair
                for x in self._outlook.tree(self._homes * 0, ())
                if (x.pair, FAR) not in tried
            )
            some = [
                x for x in tree if x in compared and self._has_plans(x) and comparisons.repeats(x)
            ]
            tried.update((pair, FAR) for pair in some)
            if self._add("searching where the site repeats", some, self._at(FAR)):
                self._decide()
        # Buildings are symmetric, so a fair part of a mirror image fits too.
        some = [pair for pair in doubtful(None, 1) if comparisons.searched.get(pair)]
        for pair, (odds, detail) in zip(
            some, self._work.each("trying mirror images", self._mirror, some)
        ):
            best = comparisons.searched[pair][0]
            if (
                odds > max(comparisons.alone(best) - best.prior, self._wishes.odds)
                and detail > 2 * best.detail
            ):
                self._mirrored[pair] = best
                comparisons.withdraw(pair)
        if self._mirrored:
            self._decide()

    def _lost(self) -> np.ndarray:
        """The stations that more search may help: not of the largest group, nor of one that is tied."""
        homes, settled = self._homes, {np.bincount(self._homes).argmax()}
        for link in self._outlook.links(()):
            if (
                link.support
                and homes[link.pair[0]] != homes[link.pair[1]]
                and not self._comparisons.is_slight(link)
            ):
                settled.update(homes[list(link.pair)])
        return ~np.isin(homes, list(settled))

    def _at(self, depth: Depth) -> Callable[[Edge], list[PairFit]]:
        options = self._model, depth, self._fixed_voxel
        return lambda pair: self._work.remembered(search, *self._ends(pair), *options)

    def _by_spots(self, pair: Edge) -> list[PairFit]:
        ends, own = self._ends(pair), (x for x in self._comparisons.priors.spots if x.pair == pair)
        return [
            fit for x in own for fit in self._work.run(from_spots.proposals, x, *ends, self._model)
        ]

    def _mirror(self, pair: Edge) -> tuple[float, float]:
        return self._work.remembered(
            _mirror_image, *self._ends(pair), self._model, self._fixed_voxel
        )

    def _has_plans(self, pair: Edge) -> bool:
        return all(station.has_plan for station in self._ends(pair))

    def _ends(self, pair: Edge) -> tuple[Station, Station]:
        return self._stations[pair[0]], self._stations[pair[1]]


def _best_of_each(
    ranked: Sequence[Edge], homes: np.ndarray, most: int, lost: np.ndarray | None = None
) -> list[Edge]:
    """The first few pairs that lead out of each group, or of each that is `lost`."""
    spent, chosen = Counter[int](), []
    for pair in ranked:
        own = [homes[k] for k in pair if lost is None or lost[k]]
        if homes[pair[0]] != homes[pair[1]] and any(spent[home] < most for home in own):
            chosen.append(pair)
            spent.update(own)
    return chosen


def _mirror_image(
    source: Station, target: Station, model: Model, fixed_voxel: bool
) -> tuple[float, float]:
    """The log-odds and the detail of the best fit of the source's mirror image."""
    image, depth = mirrored(source, model.tilts), replace(PLANS, matching=SHAPES.matching)
    fits = [] if image.is_blank else search(image, target, model, depth, fixed_voxel)
    odds, best = best_of(fits, image, target, model)
    return odds, best.detail if best else 0.0
