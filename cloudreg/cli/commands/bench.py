"""`cloudreg bench`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from cloudreg.cli.console import progress, say, show
from cloudreg.cli.options import Device, Overwrite

_ONLY = (
    "fit, ransac, refine, conformal, nearest, normals, icp, simulate or survey. Repeat it for "
    "several."
)


def bench(
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder for the JSON, a plot and a page.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print that JSON, not a table.")] = False,
    only: Annotated[list[str] | None, Option(metavar="TASK", help=_ONLY)] = None,
    batch: Annotated[list[int] | None, Option(min=8, max=10**8, help="Sizes to time.")] = None,
    points: Annotated[
        list[int] | None, Option(min=8, max=100_000, help="Points to a problem. Repeat it.")
    ] = None,
    wrong: Annotated[
        list[float] | None,
        Option(min=0, max=0.95, metavar="SHARE", help="Wrong matches for ransac. Repeat it."),
    ] = None,
    dtype: Annotated[list[str] | None, Option(help="float64 or float32. [default: both]")] = None,
    device: Device = None,
    repeats: Annotated[int, Option(min=1, help="Timed rounds.")] = 3,
    overwrite: Overwrite = False,
) -> None:
    """Time the kernels and a survey on every device of this machine. It takes some minutes."""
    from cloudreg.workflows import benchmarking

    with progress() as shown:
        *_, text, document, outputs = benchmarking.bench(
            output=output,
            only=only or [],
            batch=batch or [],
            points=points or [],
            wrong=wrong or [],
            dtype=dtype or [],
            device=device,
            repeats=repeats,
            progress=shown,
            overwrite=overwrite,
        )
    if as_json:
        return print(text, end="")
    show(document)
    say()
    say(
        f"wrote {', '.join(map(str, outputs))}"
        if outputs
        else "-o DIR saves the JSON, a plot and a page."
    )
