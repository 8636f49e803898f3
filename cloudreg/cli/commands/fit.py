"""`cloudreg fit`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cloudreg.cli.console import NOT_TRUSTED, show, warn
from cloudreg.cli.options import COLUMNS, deviations
from cloudreg_kernels.core.errors import check_choice
from cloudreg_kernels.core.models import ADJUSTED_MODELS

_SIGMA = "The standard deviation of the {}'s coordinates, or SX,SY,SZ; it replaces the list's."
_CHECK = "A point to report but not use. Repeat it, or separate ids by commas."


def fit(
    source: Annotated[Path, Argument(help="The points in the system to be moved.")],
    target: Annotated[Path, Argument(help="The same points in the system to move to.")],
    model: Annotated[str, Option(help=f"One of {', '.join(ADJUSTED_MODELS)}.")] = "similarity",
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the result as transform.json.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print that JSON, not tables.")] = False,
    sigma: Annotated[str | None, Option(metavar="SIGMA", help=_SIGMA.format("target"))] = None,
    source_sigma: Annotated[
        str | None, Option(metavar="SIGMA", help=_SIGMA.format("source"))
    ] = None,
    check: Annotated[list[str] | None, Option(metavar="ID", help=_CHECK)] = None,
    reject: Annotated[
        bool, Option("--reject", help="Remove suspect points one at a time.")
    ] = False,
    small_angle: Annotated[
        bool, Option("--small-angle", help="Helmert parameters in that form.")
    ] = False,
    pivot: Annotated[
        bool, Option("--pivot", help="Helmert parameters about the centroid.")
    ] = False,
    columns: Annotated[
        list[str] | None, Option(metavar="NAMES", help=f"{COLUMNS} Once for both lists, or twice.")
    ] = None,
) -> None:
    """Adjust a transform to two point lists, matched by id, or by row where they have no ids."""
    import numpy as np

    from cloudreg.geodesy.control import adjusting, matching
    from cloudreg.io import files
    from cloudreg.io.saved import results
    from cloudreg.report.control import tables as report

    check_choice("model", model, ADJUSTED_MODELS)
    files.check_outputs([output] if output else [], [source, target])
    pairs = matching.read_pairs(source, target, columns or [])
    for name, text in (("target_sigma", sigma), ("source_sigma", source_sigma)):
        if text is not None:
            pairs = replace(pairs, **{name: np.tile(deviations(text), (len(pairs.ids), 1))})  # type: ignore[arg-type]
    matching.check_weighted(pairs, str(source if pairs.target_sigma is None else target))
    for note in pairs.notes:
        warn(note)
    checks = [
        name for text in check or [] for name in ([text] if text in pairs.ids else text.split(","))
    ]
    try:
        result = adjusting.adjust_pairs(pairs, model, checks, reject)
    except adjusting.NoFit as error:
        warn(f"no reliable fit of {source} to {target}: {error}")
        raise typer.Exit(NOT_TRUSTED) from None

    forms = report.helmerts(result, not small_angle, pivot)
    if small_angle and forms and report.departure(result, forms[0]) > max(result.rmse, 1e-4):
        result.doubts.append(
            "the rotation is too large for the small-angle form; use the exact one"
        )
    fields = {"model": model, "source": str(source), "target": str(target)}
    text = results.transform_text(fields | report.record(result, forms))
    if output:
        with files.staged([output], [source, target]) as (draft,):
            draft.write_text(text, encoding="utf-8")
    if as_json:
        print(text, end="")
    else:
        show(report.control_document(result, forms, str(source), str(target)))
    for note in result.notes + result.doubts:
        warn(note)
    if result.doubts:
        raise typer.Exit(NOT_TRUSTED)
