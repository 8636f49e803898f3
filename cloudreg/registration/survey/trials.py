"""How far the stations of two groups contradict each other under a pose."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.evidence import Balance
from cloudreg.registration.pair.expected import implied_balance
from cloudreg.registration.pair.poses import from_matrix
from cloudreg.registration.pair.verdict import about_as_good
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge, edge
from cloudreg.registration.survey.groups import Group
from cloudreg_kernels.models import Model

_SHIFT_STEP, _TURN_STEP = 0.1, 0.002  # voxels and radians; closer poses share a measurement


class Comparisons:
    """Pairs of stations, measured at poses that other links imply. Each is measured once."""

    def __init__(self, stations: Sequence[Station], model: Model) -> None:
        self._stations, self._model = stations, model
        self._known: dict[tuple[Edge, bytes], Balance] = {}

    def across(
        self, ours: Group, theirs: Group, matrix: np.ndarray, without: Edge | None = None
    ) -> Iterator[Balance]:
        """The balance of each pair that is within sight, from the nearest."""
        a, b = list(ours.poses), list(theirs.poses)
        here = matrix @ np.array(list(ours.poses.values()))
        there = np.array(list(theirs.poses.values()))
        distances = np.linalg.norm(here[:, None, :3, 3] - there[:, :3, 3], axis=-1)
        reach = np.add.outer(*([self._stations[node].radius for node in x] for x in (a, b)))
        for index in np.argsort(distances, axis=None, kind="stable"):
            i, j = divmod(index, len(b))
            pair = edge(a[i], b[j])
            if distances[i, j] < reach[i, j] and pair != without:
                source, target = (here[i], there[j]) if a[i] > b[j] else (there[j], here[i])
                yield self.balance(pair, np.linalg.solve(target, source))

    def balance(self, pair: Edge, matrix: np.ndarray) -> Balance:
        source, target = (self._stations[node] for node in pair)
        if np.linalg.norm(matrix[:3, 3]) > source.radius + target.radius:
            return Balance(0, 0, 0, 0)
        steps = np.array([_TURN_STEP] * 3 + [_SHIFT_STEP * evidence.pair_voxel(source, target)])
        key = pair, np.rint(matrix[:3] / steps).astype(int).tobytes()
        if key not in self._known:
            self._known[key] = implied_balance(from_matrix(matrix), source, target, self._model)
        return self._known[key]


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

    def keeps_up_with(self, passed: "Trial") -> bool:
        """Whether it is about as good as a trial that was passed.

        A pose that meets more of the other stations also meets more of their ghosts, and more
        things that moved. So detail that it has over the other makes up for some contradiction.
        """
        if not any(map(passed.beats, self._running())):
            return True
        more = self.is_passed and self._detail - passed._detail
        return more > 0 and not passed.beats(self._sums[-1], more)

    def dwarfs(self, other: "Trial") -> bool:
        """Whether it is no worse than a trial that keeps up, and far more bears it out."""
        much_more = self._detail > limits.DWARFING * other._detail
        return much_more and self._worst[0] <= about_as_good(other._worst[0])

    def beats(self, theirs: Balance, more_detail: float = 0.0) -> bool:
        """Where cars come and go, only the walls tell two poses apart, so they count apart too."""
        overall, by_walls = (
            against > about_as_good(ours) * theirs.agreeing + _excused(more_detail)
            for against, ours in zip((theirs.against, theirs.fixed), self._worst)
        )
        return overall or (by_walls and self._worst[0] <= theirs.contradiction)

    @property
    def _detail(self) -> float:
        return self._sums[-1].detail

    @cached_property
    def _worst(self) -> tuple[float, float]:
        """The highest contradiction on the way, and that of the fixed surfaces alone."""
        sums = list(self._running())
        return max(x.contradiction for x in sums), max(x.fixed / x.agreeing for x in sums)

    def _running(self) -> Iterator[Balance]:
        """The sums so far, and then new ones for as long as they are asked for."""
        yield from self._sums
        for more in self._pairs:
            self._sums.append(self._sums[-1].plus(more))
            yield self._sums[-1]


def _excused(more_detail: float) -> float:
    return limits.STRAY_AREA + limits.EXCUSED * more_detail
