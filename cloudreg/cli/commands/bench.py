"""`cloudreg bench`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from cloudreg.cli.console import progress, say, table
from cloudreg.cli.options import Device
from cloudreg_kernels.core.errors import check_choice

_DTYPES = ["float64", "float32"]
_ONLY = "fit, ransac, refine, conformal or simulate. Repeat it for several."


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
) -> None:
    """Measure the kernels on every device of this machine, beside NumPy. It takes some minutes."""
    import jax

    from cloudreg.batch.device import all_devices, devices_named
    from cloudreg.io import files
    from cloudreg.io.saved import results
    from cloudreg.report.bench.plot import plot
    from cloudreg.timing.suite import measure
    from cloudreg.timing.tasks import TASKS
    from cloudreg_kernels.core.batching import cores

    for name, values, choices in (("--only", only, list(TASKS)), ("--dtype", dtype, _DTYPES)):
        for value in values or []:
            check_choice(name, value, choices)
    devices = devices_named(device) if device else all_devices()
    outputs = [output / "bench.json", output / "bench.png"] if output else []
    files.check_outputs(outputs, [])
    jax.config.update("jax_enable_compilation_cache", False)  # compiling is measured too
    with progress() as shown:
        rows = measure(only or list(TASKS), batch or [], dtype or _DTYPES, devices, repeats, shown)

    fields = {"jax": jax.__version__, "cores": cores(), "results": [*map(asdict, rows)]}
    text = results.json_text(results.BENCH | fields) + "\n"
    if outputs:
        with files.staged(outputs) as drafts:
            drafts[0].write_text(text, encoding="utf-8")
            drafts[1].write_bytes(plot(rows))
    if as_json:
        return print(text, end="")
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
    say(f"wrote {outputs[0]} and {outputs[1]}" if outputs else "-o DIR saves the JSON and a plot.")
