"""Compiling the kernels of the later stages while the files are still being read."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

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
from cloudreg.registration.station.station import prepare
from cloudreg.registration.survey.adjustment.distances import observe
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import MODELS

_first_time = threading.Lock()  # taken once in a process, and never given back


@contextmanager
def compiling(is_wanted: bool) -> Iterator[Callable[[Scan], Scan]]:
    """Gives a function that passes a scan on, and starts the compiling if it is the first.

    So a file that cannot be read at all is refused without that wait.
    """
    with in_background() as run:

        def start(scan: Scan) -> Scan:
            if is_wanted and _first_time.acquire(blocking=False):
                run(_steps())
            return scan

        yield start


def _steps() -> Iterator[object]:
    """Each kernel once, on a few points of a room. Their shapes do not depend on the scan."""
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    points *= 8 / np.abs(points).max(1, keepdims=True)
    scan = Scan("", Bulk(points), np.zeros(3), True, np.zeros(3), np.zeros(3), 1.0, 1.0)
    yield (room := prepare(scan, 1.0))
    for stage in (ROUGH, FINE):
        yield align(IDENTITY[None], room, room, MODELS["rigid"], stage)
    yield from map(
        partial(evidence.measure, IDENTITY[None], np.ones(1), room, room),
        (RANKING_SAMPLES, SAMPLES),
    )
    yield votes([Question(room, room, np.eye(4))], Work())
    if plan := room.plan:
        yield from_structure.proposals(plan, plan, 1.0, from_structure.TURNS_AT_ONCE, 1)
    yield observe(IDENTITY, room, room, 1)
