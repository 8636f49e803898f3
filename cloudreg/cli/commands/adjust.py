"""`cloudreg adjust`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cloudreg.cli.console import NOT_TRUSTED, say, show, warn
from cloudreg.cli.options import (
    Calibrate,
    Columns,
    ControlColumns,
    ControlCrs,
    GridScale,
    Overwrite,
    Tolerance,
    Unit,
    UpsideDown,
)

_LISTS = "A point list for each station, or lists with a station column."
_SIGMA = "For observations that state no standard deviation: one, or SX,SY,SZ."
_CRS = "The coordinate system of the result, such as EPSG:25832."
_CONTROL_SIGMA = "The same for the control, which is otherwise fixed."


def adjust(
    observations: Annotated[list[Path], Argument(help=_LISTS)],
    output: Annotated[
        Path, Option("--output", "-o", help="The folder for poses.json, points.csv and the report.")
    ],
    control: Annotated[Path | None, Option(help="Known points: full, plan or height only.")] = None,
    model: Annotated[str, Option(help="rigid, levelled, or similarity for models.")] = "rigid",
    sigma: Annotated[str | None, Option("--sigma", metavar="SIGMA", help=_SIGMA)] = None,
    control_sigma: Annotated[str | None, Option(metavar="SIGMA", help=_CONTROL_SIGMA)] = None,
    reference: Annotated[
        str | None, Option(metavar="STATION", help="Whose frame a free network keeps.")
    ] = None,
    keep_all: Annotated[bool, Option("--keep-all", help="Remove no blunder.")] = False,
    columns: Columns = None,
    control_columns: ControlColumns = None,
    control_crs: ControlCrs = None,
    crs: Annotated[str | None, Option(help=_CRS)] = None,
    grid_scale: GridScale = None,
    upside_down: UpsideDown = False,
    calibrate: Calibrate = False,
    unit: Unit = None,
    tolerance: Tolerance = None,
    overwrite: Overwrite = False,
) -> None:
    """Adjust many stations on their shared targets, and test every observation."""
    from cloudreg.report.network.tables import brief_document
    from cloudreg.workflows import adjusting

    network = adjusting.adjust(
        observations,
        output=output,
        control=control,
        model=model,
        sigma=sigma,
        control_sigma=control_sigma,
        reference=reference,
        keep_all=keep_all,
        columns=columns,
        control_columns=control_columns,
        control_crs=control_crs,
        crs=crs,
        grid_scale=grid_scale,
        upside_down=upside_down,
        calibrate=calibrate,
        unit=unit,
        tolerance=tolerance,
        overwrite=overwrite,
    )
    show(brief_document(network))
    say(f"wrote {', '.join(map(str, adjusting.output_files(output)))}")
    for note in network.notes + network.doubts:
        warn(note)
    if network.doubts:
        raise typer.Exit(NOT_TRUSTED)
