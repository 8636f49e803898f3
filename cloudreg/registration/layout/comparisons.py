"""Pairs of stations under poses, each weighed once: what it earns, and what it contradicts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import dist
from typing import NamedTuple

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.layout.model import (
    FULL,
    NEGLIGIBLE,
    Parameters,
    Support,
    contradicted,
    support,
)
from cloudreg.registration.layout.priors import Priors
from cloudreg.registration.layout.votes import Question, riders, votes
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.station.station import Station
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model

# Stations of a survey in which every pair is compared. In a larger one a link's rivals may not
# have been, so one that nothing leads to earns only for what is rare.
MOST_COMPARED = 49
_AT_ONCE = 2048  # poses whose votes are in memory together
_ROOT = 6**0.5  # of an outline's points, so that a distance between outlines is an RMS
_SPARING = 6  # a station's links are spared no more in all than so many: its cost levels off too
_TIE = 1000.0  # more than any link earns, so that held stations are the tree's first
_WARP = 30.0  # times their residual, within which the poses of scans that warp are one


@dataclass(eq=False)
class Comparison:
    """Only a pose that was searched for earns credit. One that a layout implies can only cost."""

    pair: Edge
    matrix: np.ndarray
    against: tuple[int, ...] = (0, 0)  # the bits of each station's contradicted patches
    agreeing: float = 0.0  # the share of the samples
    searched: Support | None = None
    cost: float = 0.0  # by itself
    credit: float = 0.0  # as a link of the tree, with `told`
    told: float = 0.0  # what it earns for being the pose that was given
    prior: float = 0.0  # as a link of any kind
    # What it makes up for of its cost, as a link beyond the tree. Where much moves, the costs grow
    # with the stations in sight, and would outweigh the one link that the tree has for each.
    spared: float = 0.0

    @property
    def terms(self) -> tuple[float, float]:
        """What it earns only in the tree, and what it earns in any case."""
        return self.credit - self.spared, self.prior + self.spared

    @property
    def support(self) -> Support:
        assert self.searched
        return self.searched

    @property
    def fit(self) -> PairFit:
        return self.support.fit

    def is_expected(self, priors: Priors) -> bool:
        """Whether more than the clouds leads to it, so that no like place can have made it."""
        return bool(not self.searched or self.told or self.fit.targets or priors.lead_to(self.pair))


class Request(NamedTuple):
    pair: Edge
    matrix: np.ndarray
    lever: float  # how far off the link is that implies it, since a chain drifts


class Comparisons:
    """All that a survey has compared. `links` are the poses that a layout may be built from.

    Args:
        held: Poses that must stay, from each station's voxels into one frame.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        motions: Model,
        work: Work,
        priors: Priors | None = None,
        held: Mapping[int, np.ndarray] | None = None,
        model: Parameters | None = None,
    ) -> None:
        self.stations, self.held, self.model = stations, held or {}, model or Parameters()
        self.motions, self.work, self.priors = motions, work, priors or Priors()
        self.cost = lru_cache(1 << 16)(self._cost)  # of a station, from its patches' bits
        self.radii = np.array([station.radius for station in stations])
        self.outlines = np.array([np.c_[x.outline, np.ones(len(x.outline))] for x in stations])
        self._counts = [~own for own in riders(stations, self.priors.walk, work)]
        self.searched: dict[Edge, list[Comparison]] = {}  # of each pair, from the best
        # Of each pair: where a pose puts the source's outline, and within what another is the same.
        self._known: defaultdict[Edge, list[tuple[list[float], float, Comparison]]] = defaultdict(
            list
        )
        self._partners = np.zeros(len(stations), int)  # with which each station has a likely link
        first, *others = sorted(self.held) or [0]
        self.ties = [Comparison((k, first), np.eye(4), credit=_TIE) for k in others]
        self.tell(self.priors)

    def weighed(self, found: Mapping[Edge, Sequence[PairFit]]) -> list[Comparison]:
        """The fits of a round of searches, each with what it earns and costs."""
        every = [(pair, fit, fit.pose.matrix) for pair, fits in found.items() for fit in fits]
        done = []
        for start in range(0, len(every), _AT_ONCE):
            some = every[start : start + _AT_ONCE]
            questions = [
                Question(*self._ends(pair), matrix, fit.rmse) for pair, fit, matrix in some
            ]
            for (pair, fit, matrix), counts in zip(some, votes(questions, self.work)):
                one = self._compared(pair, matrix, counts)
                one.searched = support(fit, counts, self._ends(pair), self.motions)
                one.cost = sum(map(self.cost, pair, one.against))
                done.append(self._told(one))
        return done

    def add(self, found: Mapping[Edge, Sequence[PairFit]]) -> bool:
        """Take those in as candidates, and say whether any new one could be a link."""
        before, new = set(self.links), defaultdict(list)
        for one in self.weighed(found):
            new[one.pair].append(one)
        for pair, more in new.items():
            kept: list[Comparison] = []
            for one in sorted([*self.searched.get(pair, ()), *more], key=self.rank):
                if not any(
                    dist(self._places(one), self._places(x)) < self._within(x) for x in kept
                ):
                    kept.append(one)
            supports = [one.support for one in kept]
            for one, own in zip(kept, self.model.among(supports, [one.cost for one in kept])):
                one.searched = own
            self.searched[pair] = kept
        self._count_rare()
        self.tell(self.priors)
        return not before.issuperset(self.links)

    def tell(self, priors: Priors) -> None:
        self.priors = priors
        for some in self.searched.values():
            some[:] = sorted(map(self._told, some), key=self.rank)
        self._index()

    def withdraw(self, pair: Edge) -> Comparison:
        """Take all of a pair's poses out, and return the best."""
        best, *_ = self.searched.pop(pair)
        del self._known[pair]
        self._index()
        return best

    def at(self, requests: Sequence[Request]) -> list[Comparison]:
        """The comparison under each pose. Those that are not known yet are one round."""
        found, new = [], []
        for pair, matrix, lever in requests:
            places = (self.outlines[pair[0]] @ matrix[:3].T / _ROOT).ravel().tolist()
            drift = limits.DRIFT * lever
            for theirs, within, one in self._known[pair]:
                if dist(places, theirs) < within + drift * bool(one.credit):
                    break
            else:
                new.append(one := Comparison(pair, matrix))
                self._known[pair].append((places, self._within(one) / 2, one))
            found.append(one)
        questions = [Question(*self._ends(one.pair), one.matrix) for one in new]
        for one, counts in zip(new, votes(questions, self.work) if new else ()):
            vars(one).update(vars(self._compared(one.pair, one.matrix, counts)))
        return found

    def _cost(self, node: int, bits: int) -> float:
        patches = self.stations[node].patches
        packed = np.frombuffer(bits.to_bytes(len(patches.sizes) // 8 + 1, "little"), np.uint8)
        return self.model.cost(patches, np.flatnonzero(np.unpackbits(packed, bitorder="little")))

    def alone(self, one: Comparison) -> float:
        """The log-odds of a pose against no overlap at all, with no other station to go by."""
        return one.credit + one.prior - one.cost - self.model.apart

    def rank(self, one: Comparison) -> float:
        """A key that sorts from the best. Among equals, the one with more to show comes first."""
        return -self.alone(one) - 1e-3 * one.support.detail

    def repeats(self, pair: Edge) -> bool:
        """Whether a pair's surfaces fit in more than one way, whatever those contradict."""
        supports = (one.support for one in self.searched.get(pair, ()))
        return sum(self.model.agreement(own) > self.model.apart for own in supports) > 1

    def is_slight(self, one: Comparison) -> bool:
        """Whether a link lacks so much that a longer search might find a better pose."""
        if one.told or one.fit.targets:
            return one.cost > self.model.told / 2
        is_unchecked = one.fit.viewpoints < 2 and self.alone(one) < self.model.most
        return bool(is_unchecked or self.alone(one) < self.model.most / 2)

    def are_one(self, node: int, matrices: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Whether each of the poses (m, 4, 4) puts a station where that one does."""
        gaps = np.linalg.norm((matrices - matrix)[:, :3] @ self.outlines[node].T, axis=(1, 2))
        lever = np.linalg.norm(matrix[:3, 3])
        return gaps / _ROOT < limits.SAME_PLACE * self.stations[node].voxel + limits.DRIFT * lever

    def _compared(self, pair: Edge, matrix: np.ndarray, counts: Sequence[np.ndarray]) -> Comparison:
        for node, own in zip(pair, counts):
            own *= self._counts[node]
        flags = (contradicted(own, x.patches) for own, x in zip(counts, self._ends(pair)))
        bits = (
            int.from_bytes(np.packbits(x, bitorder="little").tobytes(), "little") for x in flags
        )
        shares = (own[0].sum() / x.patches.sizes.sum() for own, x in zip(counts, self._ends(pair)))
        return Comparison(pair, matrix, tuple(bits), float(sum(shares) / 2))

    def _count_rare(self) -> None:
        """Of a pair's poses that fit, at most the best is true, and none that is contradicted."""
        model, starts = self.model, np.cumsum([0, *(len(x.patches.sizes) for x in self.stations)])
        times, found, self._partners = np.zeros(starts[-1], int), [], 0 * self._partners
        for pair, some in self.searched.items():
            rows = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in pair])
            odds = {x: model.credit(x.support, x.cost) - x.cost for x in some}
            best = max(some, key=odds.__getitem__)
            self._partners[list(pair)] += odds[best] > model.apart
            for one in some:
                is_false = (one is not best or odds[one] < model.apart) and model.fits(one.support)
                times[rows] += is_false & (one.support.quarters > 0)
                found.append((one, best, rows, is_false))
        for one, best, rows, is_false in found:
            is_rare = (times[rows] == is_false) & ((one is best) | (best.support.quarters == 0))
            one.searched = one.support._replace(rare=one.support.quarters[is_rare].sum() / FULL)

    def _told(self, one: Comparison) -> Comparison:
        model = self.model
        one.told = self.priors.on_pose(one.pair, one.fit.pose, model)
        one.credit = model.credit(one.support, one.cost, one.told)
        if len(self.stations) > MOST_COMPARED and not one.is_expected(self.priors):
            most = model.by_rarity([one.support], missing=1)
            one.credit = min(one.credit, model.apart + most) * (most > NEGLIGIBLE / 2)
        beyond = max(one.credit - model.apart, 0)
        one.prior = self.priors.on_neighbours(one.pair, model) * (beyond > 0)
        share = _SPARING / max(*self._partners[list(one.pair)], _SPARING)
        one.spared = min(share * one.cost * one.support.rarity**2, beyond) / 2
        return one

    def _index(self) -> None:
        """List the poses that could be links, in the order in which the search is to try them."""
        ranked, least = [], max(self.model.apart - NEGLIGIBLE / 2, 0)
        for pair, some in self.searched.items():
            good = [x for x in some if min(x.credit - least, self.alone(x) + 3 * NEGLIGIBLE) > 0]
            # A pose with a rival in its own pair waits, until larger groups may tell them apart.
            odds = [max(self.alone(x), 0) for x in good]
            ranked += [
                (self.rank(x) + max([0, *odds[:k], *odds[k + 1 :]]), x) for k, x in enumerate(good)
            ]
            implied = [own for own in self._known[pair] if not own[2].searched]
            self._known[pair] = [(self._places(x), self._within(x), x) for x in good] + implied
        ranked.sort(key=lambda item: item[0])
        self.links = np.array([one for _, one in ranked], object)
        self.ends = np.array([one.pair for one in self.links], int).reshape(-1, 2)
        self.turns = np.array([turn for turn, _ in ranked])
        self.bounds = np.array([self.alone(x) + x.cost + self.model.walk for x in self.links])

    def _places(self, one: Comparison) -> list[float]:
        return (self.outlines[one.pair[0]] @ one.matrix[:3].T / _ROOT).ravel().tolist()

    def _within(self, one: Comparison) -> float:
        """The RMS distance within which another pose is the same. Scans that warp fit in many."""
        rmse = min(one.fit.rmse, limits.MOST_SLACK * one.fit.voxel) if one.searched else 0
        return max(limits.SAME_PLACE * self.stations[one.pair[0]].voxel, _WARP * rmse)

    def _ends(self, pair: Edge) -> tuple[Station, Station]:
        return self.stations[pair[0]], self.stations[pair[1]]


def best_of(
    fits: Sequence[PairFit], source: Station, target: Station, motions: Model
) -> tuple[float, Comparison | None]:
    """The log-odds of the best of two stations' fits against no overlap, and that fit."""
    comparisons = Comparisons([target, source], motions, Work(), Priors([0, 1]))
    best = min(comparisons.weighed({(1, 0): fits}), key=comparisons.rank, default=None)
    return comparisons.alone(best) if best else -np.inf, best
