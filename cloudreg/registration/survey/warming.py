"""Compiling the kernels of the later stages while the files are still being read."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from cloudreg.batch.device import in_background
from cloudreg.registration.bulk import Bulk
from cloudreg.registration.layout.votes import Question, votes
from cloudreg.registration.pair import evidence, from_structure
from cloudreg.registration.pair.alignment import FINE, ROUGH, align
from cloudreg.registration.pair.fits import RANKING_SAMPLES
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.station.reading.scan import Scan
from cloudreg.registration.station.samples import SAMPLES
from cloudreg.registration.station.station import Station, prepare
from cloudreg.registration.survey.adjustment.distances import observe
from cloudreg.registration.targets import checkerboards, spheres
from cloudreg.registration.work import Work
from cloudreg_kernels.core.batching import cores
from cloudreg_kernels.core.models import MODELS

_first_time = threading.Lock()  # taken once in a process, and never given back
_MANY_CORES = 8


@contextmanager
def compiling(is_wanted: bool, seeks_targets: bool) -> Iterator[Callable[[Scan], Scan]]:
    """Gives a function that passes a scan on, and starts the compiling if it is the first.

    So a file that cannot be read at all is refused without that wait. With cores to spare it starts
    at once, and takes in the kernels that only some scans need.
    """
    with in_background(max(cores() // 2, 1)) as run:

        def start(*more: Callable[[], object]) -> None:
            if is_wanted and _first_time.acquire(blocking=False):
                run([*more, *_steps()])

        def passed_on(scan: Scan) -> Scan:
            start()
            return scan

        if cores() >= _MANY_CORES:
            start(*(checkerboards.FIRST_CALLS + spheres.FIRST_CALLS) * seeks_targets)
        yield passed_on


def _steps() -> list[Callable[[], object]]:
    """Each kernel once, on a few points of a room. Their shapes do not depend on the scan."""

    @cache
    def room() -> Station:
        points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
        points *= 8 / np.abs(points).max(1, keepdims=True)
        scan = Scan("", Bulk(points), np.zeros(3), True, np.zeros(3), np.zeros(3), 1.0, 1.0)
        return prepare(scan, 1.0)

    def correlated(a: Station, b: Station) -> None:
        if a.plan and b.plan:
            from_structure.proposals(a.plan, b.plan, 1.0, from_structure.TURNS_AT_ONCE, 1)

    one, rigid = IDENTITY[None], MODELS["rigid"]
    steps: list[Callable[[Station, Station], object]] = [
        *(partial(align, one, model=rigid, stage=stage) for stage in (ROUGH, FINE)),
        *(
            partial(evidence.measure, one, np.ones(1), samples=n)
            for n in (RANKING_SAMPLES, SAMPLES)
        ),
        lambda a, b: votes([Question(a, b, np.eye(4))], Work()),
        correlated,
        partial(observe, IDENTITY, points=1),
    ]

    def in_the_room(step: Callable[[Station, Station], object]) -> None:
        with building:
            own = room()
        step(own, own)

    building = threading.Lock()
    return [partial(in_the_room, step) for step in steps]
