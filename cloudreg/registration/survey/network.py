"""Which pairs of a survey to try, until the stations hang together or nothing likely is left."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from cloudreg.registration.pair import linking
from cloudreg.registration.pair.poses import within
from cloudreg.registration.pair.verdict import Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import loops
from cloudreg.registration.survey.graph import Edge, Graph
from cloudreg.registration.work import Work
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_MOST_FAILURES = 8  # of one group of stations, before it is left on its own


def connect(
    stations: Sequence[Station], initial: Mapping[int, Similarity], model: Model, work: Work
) -> dict[Edge, Verdict]:
    """A verdict on each pair that was tried.

    What is known comes before any search: first the `initial` poses, then the files' own frames.
    """
    network = _Network(stations, model, work)

    def ends(pair: Edge) -> tuple[Station, Station]:
        return stations[pair[0]], stations[pair[1]]

    given = {
        (source, target): within(model, initial[target].inverse() @ initial[source])
        for source, target in network.apart()
        if source in initial and target in initial
    }
    network.grow(
        "following the initial poses",
        {pair: loops.mutual_overlap(pose, *ends(pair)) for pair, pose in given.items()},
        lambda pair: linking.follow(given[pair], *ends(pair), model),
    )
    network.grow(
        "trying the files' own frames",
        {pair: linking.sign_of_alignment(*ends(pair)) for pair in network.apart()},
        lambda pair: linking.stay(*ends(pair), model),
    )
    pairs = network.apart()
    found = work.each("comparing pairs", lambda pair: linking.glance(*ends(pair), model), pairs)
    glances = dict(zip(pairs, found))
    network.grow(
        "matching likely pairs",
        {pair: 1 + linking.promise(glance, *ends(pair)) for pair, glance in glances.items()},
        lambda pair: linking.search(*ends(pair), model, glances[pair]),
    )
    return dict(sorted(network.verdicts().items(), key=lambda item: item[0]))


class _Network:
    """A forest of accepted links, the loops that check it, and the pairs that were refused."""

    def __init__(self, stations: Sequence[Station], model: Model, work: Work) -> None:
        self._stations, self._model, self._work = stations, model, work
        self._tree: dict[Edge, Verdict] = {}
        self._checks: dict[Edge, loops.Check] = {}
        self._refused: dict[Edge, Verdict] = {}

    def verdicts(self) -> dict[Edge, Verdict]:
        checks = {pair: check.verdict for pair, check in self._checks.items()}
        return self._refused | checks | self._tree

    def apart(self) -> list[Edge]:
        """The pairs that no chain of links joins yet."""
        groups = self._groups()
        usable = [index for index, station in enumerate(self._stations) if not station.is_blank]
        return [(b, a) for a, b in combinations(usable, 2) if b not in groups[a]]

    def grow(
        self, stage: str, promise: Mapping[Edge, float], attempt: Callable[[Edge], Verdict | None]
    ) -> None:
        """Kruskal's algorithm over the pairs of some promise, with its result put to the loops."""
        left = sorted((pair for pair in promise if promise[pair] > 0), key=lambda p: -promise[p])
        failures: Counter[frozenset[int]] = Counter()
        changed = False
        while True:
            if batch := self._next(left, failures):
                left = [pair for pair in left if pair not in batch]
                found = dict(zip(batch, self._work.each(stage, attempt, batch)))
                changed |= self._record(found, failures)
            elif not (changed and self._drop_one()):
                return

    def _groups(self) -> list[frozenset[int]]:
        return Graph(self._tree).groups(len(self._stations))

    def _next(self, ranked: list[Edge], failures: Counter[frozenset[int]]) -> list[Edge]:
        """The best pairs that would join the groups if all succeeded."""
        groups, batch = self._groups(), []
        hoped = list(groups)
        for pair in ranked:
            smaller = min((groups[node] for node in pair), key=len)
            if pair[0] not in hoped[pair[1]] and failures[smaller] < _MOST_FAILURES:
                batch.append(pair)
                joined = hoped[pair[0]] | hoped[pair[1]]
                hoped = [joined if node in joined else old for node, old in enumerate(hoped)]
        return batch

    def _record(self, found: dict[Edge, Verdict | None], failures: Counter[frozenset[int]]) -> bool:
        """Whether any link was accepted."""
        accepted = {pair: one for pair, one in found.items() if one and one.fault is None}
        self._tree |= accepted
        self._refused |= {pair: one for pair, one in found.items() if one and one.fault}
        groups = self._groups()
        for pair in found.keys() - accepted.keys():
            failures[min((groups[node] for node in pair), key=len)] += 1
        return bool(accepted)

    def _drop_one(self) -> bool:
        """Check the tree, and whether a link had to go."""
        self._checks = loops.check(
            self._tree, self._checks, self._stations, self._model, self._work
        )
        if worst := loops.outvoted(self._tree, self._checks):
            reason = "it fits by itself, but not with the stations that overlap these two"
            self._refused[worst] = replace(self._tree.pop(worst), fault=reason)
        return worst is not None
