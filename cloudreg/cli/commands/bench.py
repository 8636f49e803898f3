"""`cloudreg bench`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cloudreg.cli.console import progress, say, table
from cloudreg.cli.options import Device, Overwrite

if TYPE_CHECKING:
    from collections.abc import Sequence

    from cloudreg.timing.suite import Row, SurveyRow

_ONLY = "fit, ransac, refine, conformal, simulate or survey. Repeat it for several."


def bench(
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder for bench.json and bench.png.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print that JSON, not a table.")] = False,
    only: Annotated[list[str] | None, Option(metavar="TASK", help=_ONLY)] = None,
    batch: Annotated[list[int] | None, Option(min=8, max=10**8, help="Sizes to time.")] = None,
    dtype: Annotated[list[str] | None, Option(help="float64 or float32. [default: both]")] = None,
    device: Device = None,
    repeats: Annotated[int, Option(min=1, help="Timed rounds.")] = 3,
    overwrite: Overwrite = False,
) -> None:
    """Time the kernels and a survey on every device of this machine. It takes some minutes."""
    from cloudreg.workflows import benchmarking

    with progress() as shown:
        rows, surveys, text, outputs = benchmarking.bench(
            output=output,
            only=only or [],
            batch=batch or [],
            dtype=dtype or [],
            device=device,
            repeats=repeats,
            progress=shown,
            overwrite=overwrite,
        )
    if as_json:
        return print(text, end="")
    if rows:
        _show_kernels(rows)
    if surveys:
        _show_surveys(surveys)
    say(f"wrote {outputs[0]} and {outputs[1]}" if outputs else "-o DIR saves the JSON and a plot.")


def _show_kernels(rows: "Sequence[Row]") -> None:
    header = ["task", "device", "dtype", "points", "batch", "a second", "NumPy", "ratio"]
    lines = []
    for r in rows:
        counts = (f"{v:,.0f}" for v in (r.points, r.batch, r.per_second, r.numpy_per_second))
        errors = f"{r.error:.2g}", f"{r.numpy_error:.2g}"
        ratio, compiling = f"{r.per_second / r.numpy_per_second:.1f}", f"{r.compile_seconds:.1f} s"
        lines.append([r.task, r.device, r.dtype, *counts, ratio, *errors, compiling])
    table([[*header, "error", "NumPy's", "compiling"], *lines], names=1)
    say()
    say("error: the median distance of a moved point from its true place, under noise of 0.01;")
    say("for simulate, the covariance's largest departure from theory (NumPy runs fewer trials).")
    say()


def _show_surveys(surveys: "Sequence[SurveyRow]") -> None:
    header = ["survey on", "points", "time", "laspy.read", "reads", "placed", "error", "compiling"]
    lines = [
        [
            one.device,
            f"{one.points:,}",
            *(f"{seconds:.1f} s" for seconds in (one.seconds, one.read_seconds)),
            f"{one.seconds / one.read_seconds:.1f}",
            f"{one.placed} of {one.stations}",
            f"{one.error * 1e3:.2f} mm",
            f"{one.compile_seconds:.1f} s",
        ]
        for one in surveys
    ]
    table([header, *lines], names=1)
    say()
    say("A simulated building, from LAZ files to poses and a report; the worst station's error.")
