"""Every task, at every size and precision, on every device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import jax

from cloudreg.batch.device import device_name
from cloudreg.timing.tasks import TASKS
from cloudreg.timing.timing import alternate

_MOST_NUMPY_POINTS = 100_000
_GPU_FACTOR = 20  # a further, larger batch, without which a GPU stays idle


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


def measure(
    names: Sequence[str],
    batches: Sequence[int],
    dtypes: Sequence[str],
    devices: Sequence[Any],
    repeats: int,
    progress: Callable[[str, int, int], None],
) -> list[Row]:
    def sizes(name: str, device: Any) -> Sequence[int]:
        usual = TASKS[name].batches
        return batches or usual + ((_GPU_FACTOR * usual[-1],) if device.platform != "cpu" else ())

    plan = [(n, d, t, b) for n, d, t in product(names, devices, dtypes) for b in sizes(n, d)]
    rows = []
    for done, (name, device, dtype, batch) in enumerate(plan):
        progress(name, done, len(plan))
        with jax.enable_x64(True), jax.default_device(device):
            rows.append(_row(name, device, dtype, batch, repeats))
    return rows


def _row(name: str, device: Any, dtype: str, batch: int, repeats: int) -> Row:
    task = TASKS[name]
    few = min(batch, _MOST_NUMPY_POINTS // task.points)
    contest = task.contest(task.points, batch, few, dtype, device)
    ours, theirs = alternate({"ours": contest.ours, "NumPy": contest.numpy}, repeats).values()
    return Row(
        task=name,
        device=device_name(device),
        kind=device.device_kind,
        dtype=dtype,
        points=task.points,
        batch=batch,
        per_second=batch / ours.seconds,
        numpy_per_second=few / theirs.seconds,
        compile_seconds=ours.compiling,
        error=contest.error(ours.result),
        numpy_error=contest.error(theirs.result),
    )
