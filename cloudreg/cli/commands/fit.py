"""`cloudreg fit`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cloudreg.cli.console import NOT_TRUSTED, show, warn
from cloudreg.cli.options import COLUMNS, Check, GridScale, Overwrite, UpsideDown
from cloudreg_kernels.core.models import ADJUSTED_MODELS

_SIGMA = "The standard deviation of the {}'s coordinates, or SX,SY,SZ; it replaces the list's."
_CRS = "The target's coordinate system, for --grid-scale auto."


def fit(
    source: Annotated[Path, Argument(help="The points in the system to be moved.")],
    target: Annotated[Path, Argument(help="The same points in the system to move to.")],
    model: Annotated[str, Option(help=f"One of {', '.join(ADJUSTED_MODELS)}.")] = "similarity",
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the result as transform.json.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print that JSON, not tables.")] = False,
    sigma: Annotated[
        str | None, Option("--sigma", metavar="SIGMA", help=_SIGMA.format("target"))
    ] = None,
    source_sigma: Annotated[
        str | None, Option(metavar="SIGMA", help=_SIGMA.format("source"))
    ] = None,
    check: Check = None,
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
    grid_scale: GridScale = None,
    crs: Annotated[str | None, Option(help=_CRS)] = None,
    upside_down: UpsideDown = False,
    overwrite: Overwrite = False,
) -> None:
    """Adjust a transform to two point lists, matched by id, or by row where they have no ids."""
    from cloudreg import workflows
    from cloudreg.geodesy.control.solving import NoFit
    from cloudreg.report.control.tables import control_document

    try:
        result = workflows.fit(
            source,
            target,
            model=model,
            output=output,
            sigma=sigma,
            source_sigma=source_sigma,
            check=check,
            reject=reject,
            small_angle=small_angle,
            pivot=pivot,
            columns=columns,
            grid_scale=grid_scale,
            crs=crs,
            upside_down=upside_down,
            overwrite=overwrite,
        )
    except NoFit as error:
        for line in (*getattr(error, "__notes__", ()), str(error)):
            warn(line)
        raise typer.Exit(NOT_TRUSTED) from None
    if as_json:
        print(result.json, end="")
    else:
        show(control_document(result, result.helmerts, str(source), str(target)))
    for note in result.notes + result.doubts:
        warn(note)
    if result.doubts:
        raise typer.Exit(NOT_TRUSTED)
