"""Every task, at every size and precision, on every device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product, starmap
from typing import Any

import jax

from cloudreg.batch.device import device_name
from cloudreg.timing.contests import Shape
from cloudreg.timing.tasks import TASKS
from cloudreg.timing.timing import alternate

_GPU_FACTOR = 20  # a further, larger batch, without which a GPU stays idle
_LEAST_ROUND = 0.05  # seconds, for which a short call is repeated


@dataclass(frozen=True)
class Peer:
    per_second: float
    error: float | None  # None for the plain copy


@dataclass(frozen=True)
class Row:
    task: str
    device: str
    kind: str  # of the device
    dtype: str
    points: int
    batch: int
    per_second: float
    numpy_per_second: float
    compile_seconds: float
    error: float
    numpy_error: float
    wrong: float  # the share of the matches
    spread: float  # of our times: the longest less the shortest, over their median
    peak_bytes: int | None  # of the compiled program, with its input and result
    peers: dict[str, Peer]  # on the same device


@dataclass(frozen=True)
class SurveyRow:
    device: str
    kind: str  # of the device
    stations: int
    points: int  # of them all
    seconds: float
    read_seconds: float  # of `laspy.read`
    compile_seconds: float
    placed: int
    error: float  # the largest RMS error of a station, in metres
    spread: float


def measure(
    names: Sequence[str],
    batches: Sequence[int],
    dtypes: Sequence[str],
    devices: Sequence[Any],
    repeats: int,
    progress: Callable[[str, int, int], None],
    points: Sequence[int] = (),
    wrong: Sequence[float] = (),
) -> list[Row]:
    """With no `batches`, `points` or `wrong`, each task has its own. The last is for `ransac`."""

    def sizes(name: str, device: Any) -> list[tuple[Shape, int]]:
        """The usual shape at each batch, and the others with as many points as its largest."""
        (usual, *others), own, _ = TASKS[name]
        own += (_GPU_FACTOR * own[-1],) * (device.platform != "cpu")
        shares = wrong if usual.wrong else ()

        def largest(shape: Shape) -> int:
            return max(own[-1] * usual.points // max(shape.points, usual.points), 1)

        if points or shares:
            asked = starmap(Shape, product(points or [usual.points], shares or [usual.wrong]))
            return [(shape, batch) for shape in asked for batch in batches or [largest(shape)]]
        varied = [] if batches else [(shape, largest(shape)) for shape in others]
        return [(usual, batch) for batch in batches or own] + varied

    plan = [(n, d, t, *x) for n, d, t in product(names, devices, dtypes) for x in sizes(n, d)]
    rows = []
    for done, (name, device, dtype, shape, batch) in enumerate(plan):
        progress(name, done, len(plan))
        with jax.enable_x64(True), jax.default_device(device):
            rows.append(_row(name, device, dtype, shape, batch, repeats))
    return rows


def _row(name: str, device: Any, dtype: str, shape: Shape, batch: int, repeats: int) -> Row:
    contest = TASKS[name].contest(shape, batch, dtype, device)
    calls = {"ours": contest.ours, "NumPy": contest.numpy} | contest.peers
    ours, theirs, *others = alternate(calls, repeats, _LEAST_ROUND).values()
    return Row(
        task=name,
        device=device_name(device),
        kind=device.device_kind,
        dtype=dtype,
        points=shape.points,
        batch=batch,
        per_second=batch / ours.seconds,
        numpy_per_second=contest.few / theirs.seconds,
        compile_seconds=ours.compiling,
        error=contest.error(ours.result),
        numpy_error=contest.error(theirs.result),
        wrong=shape.wrong,
        spread=ours.spread,
        peak_bytes=contest.peak_bytes(),
        peers={
            peer: Peer(batch / own.seconds, own.result and contest.error(own.result))
            for peer, own in zip(contest.peers, others)
        },
    )
