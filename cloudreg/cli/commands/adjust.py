"""`cloudreg adjust`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cloudreg.cli.console import NOT_TRUSTED, say, show, warn
from cloudreg.cli.options import Columns, deviations
from cloudreg_kernels.core.models import model_named

_LISTS = "A point list for each station, or lists with a station column."
_SIGMA = "For observations that state no standard deviation: one, or SX,SY,SZ."
_CONTROL_SIGMA = "The same for the control, which is otherwise fixed."


def adjust(
    observations: Annotated[list[Path], Argument(help=_LISTS)],
    output: Annotated[
        Path, Option("--output", "-o", help="The folder for poses.json, points.csv and the report.")
    ],
    control: Annotated[Path | None, Option(help="Known points: full, plan or height only.")] = None,
    model: Annotated[str, Option(help="rigid, levelled, or similarity for models.")] = "rigid",
    sigma: Annotated[str | None, Option(metavar="SIGMA", help=_SIGMA)] = None,
    control_sigma: Annotated[str | None, Option(metavar="SIGMA", help=_CONTROL_SIGMA)] = None,
    reference: Annotated[
        str | None, Option(metavar="STATION", help="Whose frame a free network keeps.")
    ] = None,
    keep_all: Annotated[bool, Option("--keep-all", help="Remove no blunder.")] = False,
    columns: Columns = None,
) -> None:
    """Adjust many stations on their shared targets, and test every observation."""
    from cloudreg.geodesy.network.adjusting import adjust_gathered
    from cloudreg.geodesy.network.observations import gather
    from cloudreg.io import files
    from cloudreg.report.network import tables as report

    model_named(model)
    inputs = [*observations, *([control] if control else [])]
    outputs = [output / name for name in ("poses.json", "points.csv", "report.html")]
    files.check_outputs(outputs, inputs)
    sigmas = [None if text is None else deviations(text) for text in (sigma, control_sigma)]
    seen = gather(observations, control, sigmas[0], sigmas[1], columns)
    network = adjust_gathered(seen, control is not None, model, reference, keep_all)
    document = report.network_document(network)
    texts = report.poses_text(network, seen), report.points_text(network), document.page()
    with files.staged(outputs, inputs) as drafts:
        for draft, text in zip(drafts, texts):
            draft.write_text(text, encoding="utf-8")
    show(replace(document, parts=[part for part in document.parts if part.title in report.BRIEF]))
    say(f"wrote {', '.join(map(str, outputs))}")
    for note in network.notes + network.doubts:
        warn(note)
    if network.doubts:
        raise typer.Exit(NOT_TRUSTED)
