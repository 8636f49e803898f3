"""How far the stations of two groups contradict each other under a pose."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from cloudreg.registration import limits
from cloudreg.registration.pair.evidence import Balance
from cloudreg.registration.pair.expected import implied_balance
from cloudreg.registration.pair.verdict import about_as_good
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.linking.groups import Group
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

_SAME = 0.3  # voxels RMS; closer poses share a measurement, which begins with ICP


class Comparisons:
    """Pairs of stations, measured at poses that other links imply. Each is measured once."""

    def __init__(self, stations: Sequence[Station], model: Model, work: Work) -> None:
        self._stations, self._model, self._work = stations, model, work
        self._radii = np.array([station.radius for station in stations])
        self._outlines = np.array([np.c_[x.outline, np.ones(len(x.outline))] for x in stations])
        self._known: defaultdict[Edge, list[tuple[list[float], Balance]]] = defaultdict(list)

    def across(
        self, ours: Group, theirs: Group, matrix: np.ndarray, without: Edge | None = None
    ) -> Iterator[Balance]:
        """The balance of each pair that is within sight, from the nearest."""
        a, b = ours.nodes, theirs.nodes
        here, there = matrix @ ours.stacked, theirs.stacked
        order = self._in_sight(a, here, b, there)
        for start, end in pairwise(_blocks(len(order))):
            rows, columns = np.divmod(order[start:end], len(b))
            ones, others = ours.nodes[rows], theirs.nodes[columns]
            is_forth = (ones > others)[:, None, None]
            first, second = here[rows], there[columns]
            matrices = np.linalg.solve(
                np.where(is_forth, second, first), np.where(is_forth, first, second)
            )
            sources, targets = np.maximum(ones, others), np.minimum(ones, others)
            outlines = (self._outlines[sources] @ matrices[:, :3].mT).reshape(len(rows), -1)
            for pair, matrix, places in zip(
                zip(sources.tolist(), targets.tolist()), matrices, outlines.tolist()
            ):
                if pair != without:
                    yield self._balance(pair, matrix, places)

    def _in_sight(
        self, a: np.ndarray, here: np.ndarray, b: np.ndarray, there: np.ndarray
    ) -> np.ndarray:
        """Flat indices of the pairs, from the nearest. A paused trial then keeps no distances."""
        distances = cdist(here[:, :3, 3], there[:, :3, 3])
        near = np.flatnonzero(distances <= self._reach(a, here)[:, None] + self._reach(b, there))
        return near[np.argsort(distances.take(near), kind="stable")].astype(np.int32)

    def within(self, group: Group) -> list[Edge]:
        """The pairs of a group that are within sight."""
        nodes, places = group.nodes, group.stacked[:, :3, 3]
        reach = self._reach(nodes, group.stacked)
        rows, columns = np.nonzero(np.tril(cdist(places, places) <= reach[:, None] + reach, -1))
        return sorted(map(edge, nodes[rows].tolist(), nodes[columns].tolist()))

    def _reach(self, nodes: np.ndarray, poses: np.ndarray) -> np.ndarray:
        return self._radii[nodes] * np.sqrt(np.square(poses[:, :3, 0]).sum(1))

    def balance(self, pair: Edge, matrix: np.ndarray) -> Balance:
        places = self._outlines[pair[0]] @ matrix[:3].T
        return self._balance(pair, matrix, places.ravel().tolist())

    def _balance(self, pair: Edge, matrix: np.ndarray, places: list[float]) -> Balance:
        """That under the matrix, which takes the source's outline to these places."""
        source, target = self._stations[pair[0]], self._stations[pair[1]]
        limit = _SAME * source.voxel * len(source.outline) ** 0.5
        for earlier, balance in self._known[pair]:
            if math.dist(places, earlier) < limit:
                return balance
        balance = self._work.remembered(_implied, matrix, source, target, self._model)
        self._known[pair].append((places, balance))
        return balance


def _blocks(count: int) -> list[int]:
    """The bounds of blocks that grow, since most trials end after a few pairs."""
    return sorted({0, count, *(min(8 << 2 * k, count) for k in range(count.bit_length()))})


def _implied(matrix: np.ndarray, source: Station, target: Station, model: Model) -> Balance:
    scale = np.sqrt(np.square(matrix[:3, 0]).sum())  # `from_matrix` would check it, which is slow
    pose = Similarity(scale, matrix[:3, :3] / scale, matrix[:3, 3])
    return implied_balance(pose, source, target, model)


class Trial:
    """The areas of a link, summed with those of more and more pairs.

    It is judged at its worst, so that plenty of agreement far away cannot hide a clash nearby. A
    poor pose is then dismissed after a few pairs.
    """

    def __init__(self, link: Balance, pairs: Iterator[Balance]) -> None:
        self._sums, self._pairs = [link], filter(any, pairs)

    @cached_property
    def is_passed(self) -> bool:
        """Whether the stations never clash."""
        return not any(total.clashes for total in self._running())

    def is_about_as_good_as(self, passed: "Trial") -> bool:
        """Whether it is about as good as a trial that was passed.

        A pose that meets more of the other stations also meets more of their ghosts, and more
        things that moved. So detail that it has over the other makes up for some contradiction.
        """
        if any(passed.beats(total, 2 * total.detail) for total in self._running()):
            return False  # more than the rest could make up for
        more = self._detail - passed._detail
        excused = more > 0 and self.is_passed and not passed.beats(self._sums[-1], more)
        return excused or not any(map(passed.beats, self._sums))

    def outweighs(self, other: "Trial") -> bool:
        """Whether it is no worse than the other trial, and has far more agreeing detail."""
        much_more = self._detail > limits.OUTWEIGHING * other._detail
        return much_more and self._worst()[0] <= about_as_good(other._worst()[0])

    def beats(self, theirs: Balance, more_detail: float = 0.0) -> bool:
        """Whether the rival's areas contradict it clearly more than this trial's contradict ours.

        Where cars come and go, only the walls tell two poses apart, so those are compared alone
        too.
        """
        overall, fixed = self._worst(theirs.agreeing)
        excused = limits.STRAY_AREA + limits.EXCUSED * more_detail
        if theirs.against > about_as_good(overall) * theirs.agreeing + excused:
            return True
        by_walls = theirs.fixed > about_as_good(fixed) * theirs.agreeing + excused
        return by_walls and overall <= theirs.contradiction

    @property
    def _detail(self) -> float:
        return self._sums[-1].detail

    def _worst(self, agreeing: float = 0.0) -> list[float]:
        """The highest contradiction, and that of the fixed surfaces alone, once so much agrees.

        One bad pair weighs less among many, so a rival's large sum is held against as large a one.
        """
        areas, highest = self._highest_from_each_sum
        return highest[0 if agreeing > 2 * areas[-1] else bisect_left(areas, agreeing / 2)]

    @cached_property
    def _highest_from_each_sum(self) -> tuple[list[float], list[list[float]]]:
        agreeing, _, *against = np.array(list(self._running())).T
        ratios = (against / (agreeing + 1e-30)).T
        return agreeing.tolist(), np.maximum.accumulate(ratios[::-1])[::-1].tolist()

    def _running(self) -> Iterator[Balance]:
        """The sums so far, and then new ones for as long as they are asked for."""
        yield from self._sums
        for more in self._pairs:
            self._sums.append(self._sums[-1].plus(more))
            yield self._sums[-1]
