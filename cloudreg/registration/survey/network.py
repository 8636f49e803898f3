"""Which poses the layout gets to choose from: the pairs that are searched, and how hard."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from cloudreg.batch.device import alone
from cloudreg.io.saved.edits import Edits
from cloudreg.registration import limits
from cloudreg.registration.layout.comparisons import Comparison, Comparisons, best_of
from cloudreg.registration.layout.graph import Edge, edge, spanning
from cloudreg.registration.layout.model import NEGLIGIBLE
from cloudreg.registration.layout.priors import Priors
from cloudreg.registration.layout.probabilities import Outlook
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

Attempt = Callable[[Edge], list[PairFit]]

_LEAST_OVERLAP, _FOLLOWED = 0.02, 2  # of an expected pose; and such poses for each station
_ROUNDS = (SHAPES, 2), (SHAPES, 6), (DEEP, 1), (DEEP, 2)  # each with the pairs that a group gets
_UNORDERED = (
    f"with over {MOST_UNORDERED} stations not all pairs are compared, and these names do not "
    "follow the walk, so like places may have been mistaken: number the stations in the order of "
    "scanning, or give --initial"
)


class LinkSearch:
    """Searches in rounds, and chooses the layout after each.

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
        self._outlook = Outlook([], self._comparisons)
        self._decide()

    def connect(self, initial: Mapping[int, Similarity], edits: Edits) -> Linking:
        self._follow(initial)
        self._search_further(self._compare())
        if self._is_outdated:
            self._decide()
        before_edits = self._homes
        # The edits come last, so that each is tried against every station that is placed without.
        spots = [from_spots.spots_of(x, *self._ends(edge(*x.stations))) for x in edits.joins]
        if (near := {edge(*pair) for pair in edits.near}) or spots:
            self._comparisons.tell(replace(self._comparisons.priors, near=near, spots=spots))
            self._try("following the edits", sorted({one.pair for one in spots}), self._by_spots)
            self._try("following the edits", sorted(near), self._at(DEEP))
            self._decide()
        return alone(
            lambda: Linking.of(
                self._outlook, self._homes, before_edits, self._mirrored, self._wishes, self._doubts
            )
        )

    def _decide(self) -> None:
        self._work.progress("choosing the layout", 0, 1)
        self._outlook = alone(lambda: best_layout(self._comparisons, self._outlook.layout))
        self._is_outdated, wishes = False, self._wishes
        self._homes = self._outlook.sure_groups(
            wishes.confidence, wishes.reference, wishes.forbidden
        )
        self._work.progress("choosing the layout", 1, 1)

    def _try(self, stage: str, pairs: Sequence[Edge], attempt: Attempt) -> None:
        """Add the poses that these pairs give, and choose anew if any could be a link."""
        found = dict(zip(pairs, self._work.each(stage, attempt, pairs)))
        if any(found.values()):
            self._is_outdated = True  # even a false pose shows what repeats
            if self._comparisons.add(found):
                self._decide()

    def _follow(self, initial: Mapping[int, Similarity]) -> None:
        """Try the poses that are given. One that ICP moves far is left to the search."""
        stage, stations, homes = "trying the given poses", self._stations, self._homes
        centres = {k: x.scan.centre * x.scan.unit.metres for k, x in enumerate(stations)}
        nearby = self._choice.nearby(homes, centres)
        given = {x: own for x in nearby if (own := expected.stored_pose(*self._ends(x)))}
        for a, b in self._choice.nearby(homes, {k: x.translation for k, x in initial.items()}):
            pose = nearest_in_model(self._model, initial[b].inverse() @ initial[a])
            given[a, b] = Expected(pose, limits.INITIAL_WITHIN, stations[a])
        self._comparisons.tell(replace(self._comparisons.priors, expected=given))

        def share(pair: Edge) -> float:
            arguments = *given[pair][:2], *self._ends(pair)
            return self._work.remembered(expected.rough_overlap, *arguments) - _LEAST_OVERLAP

        def followed(pair: Edge) -> list[PairFit]:
            arguments = *given[pair][:2], *self._ends(pair), self._model
            found = self._work.remembered(expected.follow, *arguments)
            return [fit for fit in found if given[pair].suits(fit.pose)]

        pairs = list(given)
        shares = np.array(self._work.each(stage, share, pairs))
        likely = [pairs[k] for k in np.argsort(-shares) if shares[k] > 0]
        tree = (pairs[k] for k in spanning(np.array(pairs, int).reshape(-1, 2), shares))
        self._try(stage, sorted({*tree, *_best_of_each(likely, homes, _FOLLOWED)}), followed)

    def _compare(self) -> list[Edge]:
        """Search many pairs quickly, so that no rival is missed, and return those pairs."""

        def by_targets(pair: Edge, fits: list[PairFit], by_two: bool) -> list[PairFit]:
            if min(len(station.targets) for station in self._ends(pair)) < 2:
                return fits
            arguments = fits, *self._ends(pair), self._model, len(pairs), by_two
            seen = [station.targets for station in self._ends(pair)]
            return self._work.remembered(from_targets.with_targets, *arguments, also=seen)

        def quickly(pair: Edge) -> list[PairFit]:
            found = self._at(PLANS if self._has_plans(pair) else SHAPES)(pair)
            return by_targets(pair, found, by_two=False)

        before, choice = self._homes, self._choice
        pairs = choice.pairs(before, before >= 0)
        self._try("comparing pairs", pairs, quickly)
        if any(choice.untried(before, tried := set(pairs))):
            more = choice.pairs(self._homes, self._lost(), tried)
            priors = self._comparisons.priors.given({x.pair for x in self._outlook.links()})
            if not priors.is_walked:
                self._comparisons.tell(priors)
                self._decide()
                # A station may then have been compared with like places, and not with its own.
                if len(before) <= MOST_UNORDERED:
                    more = sorted(choice.untried(before, tried))
                else:
                    self._doubts.append(_UNORDERED)
            pairs += more
            self._try("comparing more pairs", more, quickly)
        apart = [(a, b) for a, b in pairs if self._homes[a] != self._homes[b]]
        self._try("matching targets", apart, lambda pair: by_targets(pair, [], by_two=True))
        return pairs

    def _search_further(self, pairs: Sequence[Edge]) -> None:
        """Search at length where a group has no place, or a link might have a rival yet."""
        comparisons, tried = self._comparisons, set[tuple[Edge, Depth | None]]()

        def rank(pair: Edge) -> float:
            best = min(map(comparisons.rank, comparisons.searched.get(pair, ())), default=np.inf)
            walked = comparisons.priors.on_neighbours(pair, comparisons.model) > 0
            return min(best, NEGLIGIBLE) - NEGLIGIBLE * walked

        def untried(depth: Depth | None, some: Iterable[Edge]) -> list[Edge]:
            is_open = depth in (DEEP, None)  # without plans, the others would find nothing new
            return [x for x in some if (x, depth) not in tried and (is_open or self._has_plans(x))]

        def doubtful(depth: Depth | None, most: int) -> list[Edge]:
            ranked, links = sorted(untried(depth, pairs), key=rank), self._outlook.tree(self._homes)
            slight = (x.pair for x in links if depth is not SHAPES and comparisons.is_slight(x))
            return sorted(
                {*_best_of_each(ranked, self._homes, most, self._lost()), *untried(depth, slight)}
            )

        for depth, most in _ROUNDS:
            self._try("searching likely pairs", some := doubtful(depth, most), self._at(depth))
            tried.update((pair, depth) for pair in some)
        # The plans prefer the poses that overlap most, and where a site repeats those are many.
        for _ in _ROUNDS:
            links = (x.pair for x in self._outlook.tree(0 * self._homes) if not x.told)
            some = untried(FAR, filter(comparisons.repeats, links))
            self._try("searching where the site repeats", some, self._at(FAR))
            tried.update((pair, FAR) for pair in some)
        self._withdraw_mirrored([x for x in doubtful(None, 1) if comparisons.searched.get(x)])

    def _withdraw_mirrored(self, pairs: Sequence[Edge]) -> None:
        """Buildings are symmetric, so a fair part of a mirror image fits too."""

        def fits_better(pair: Edge) -> bool:
            arguments = *self._ends(pair), self._model, self._fixed_voxel
            odds, detail = self._work.remembered(_mirror_image, *arguments)
            best = self._comparisons.searched[pair][0]
            least = max(
                self._comparisons.alone(best), self._comparisons.model.most - self._wishes.odds
            )
            return odds >= least and detail > 2 * best.support.detail

        for pair in compress(pairs, self._work.each("trying mirror images", fits_better, pairs)):
            self._mirrored[pair] = self._comparisons.withdraw(pair)
            self._is_outdated = True

    def _lost(self) -> np.ndarray:
        """The stations that more search may help: not the largest group, nor one that is tied."""
        homes, settled = self._homes, {np.bincount(self._homes).argmax()}
        for link in self._outlook.links():
            if len(ends := set(homes[list(link.pair)])) > 1 and not self._comparisons.is_slight(
                link
            ):
                settled |= ends
        return ~np.isin(homes, list(settled))

    def _at(self, depth: Depth) -> Attempt:
        options = self._model, depth, self._fixed_voxel
        return lambda pair: self._work.remembered(search, *self._ends(pair), *options)

    def _by_spots(self, pair: Edge) -> list[PairFit]:
        own = (x for x in self._comparisons.priors.spots if x.pair == pair)
        arguments = *self._ends(pair), self._model
        return [fit for x in own for fit in self._work.run(from_spots.proposals, x, *arguments)]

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
    return odds, best.support.detail if best else 0.0
