"""`cloudreg bench`: the kernels and a survey timed on this machine, saved as JSON and as a page."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from cloudreg.batch.device import all_devices, devices_named
from cloudreg.io.outputs.folder import result_folder
from cloudreg.io.outputs.gate import Gate
from cloudreg.io.saved import results
from cloudreg.registration.work import Progress
from cloudreg.report.bench.plot import plot
from cloudreg.report.bench.tables import bench_document
from cloudreg.report.document import Document
from cloudreg.timing.machine import Machine
from cloudreg.timing.suite import Row, SurveyRow, measure
from cloudreg.timing.tasks import TASKS
from cloudreg.timing.timing import compiling_anew
from cloudreg.workflows.timed_survey import timed_survey
from cloudreg_kernels.core.errors import check_choice

_SURVEY = "survey"
_TASKS = [*TASKS, _SURVEY]
_DTYPES = ["float64", "float32"]


class Benchmark(NamedTuple):
    rows: list[Row]
    surveys: list[SurveyRow]
    json: str
    document: Document
    paths: list[Path]  # of what was written


def bench(
    *,
    output: Path | None,
    only: Sequence[str],
    batch: Sequence[int],
    dtype: Sequence[str],
    device: str | None,
    repeats: int,
    progress: Progress,
    overwrite: bool,
    points: Sequence[int] = (),
    wrong: Sequence[float] = (),
) -> Benchmark:
    """Time the chosen tasks. An empty choice of tasks, sizes or dtypes means all of them."""
    for name, values, choices in (("--only", only, _TASKS), ("--dtype", dtype, _DTYPES)):
        for value in values:
            check_choice(name, value, choices)
    devices = devices_named(device) if device else all_devices()
    outputs = (
        [output / name for name in ("bench.json", "bench.png", "bench.html")] if output else []
    )
    kernels = [name for name in only or _TASKS if name != _SURVEY]
    opened = output and result_folder(output, "bench", Gate([], overwrite), outputs)
    with opened or nullcontext() as folder:
        with compiling_anew():
            rows = measure(
                kernels, batch, dtype or _DTYPES, devices, repeats, progress, points, wrong
            )
            times_survey = _SURVEY in (only or _TASKS)
            surveys = timed_survey(devices, repeats, progress) if times_survey else []
        machine = Machine.here()
        fields = {"results": [*map(asdict, rows)], "surveys": [*map(asdict, surveys)]}
        text = results.json_text(results.BENCH | asdict(machine) | fields) + "\n"
        picture = plot(rows, surveys) if folder else b""
        document = bench_document(machine, rows, surveys, picture)
        if folder:
            folder.write(dict(zip(outputs, (text, picture, document.page()))))
            folder.commit(outputs)
    return Benchmark(rows, surveys, text, document, outputs)
