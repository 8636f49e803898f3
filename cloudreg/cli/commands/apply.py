"""`cloudreg apply`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cloudreg.cli.console import say, warn
from cloudreg.cli.options import Columns, Crs, Overwrite

_TRANSFORM = "A transform.json, a poses.json, a 4x4 matrix as text, or a PROJ Helmert string."


def apply(
    transform: Annotated[str, Argument(help=_TRANSFORM)],
    cloud: Annotated[Path, Argument(metavar="IN", help="A cloud, a mesh or a point list.")],
    out: Annotated[Path, Argument(help="The moved file; its suffix chooses the format.")],
    station: Annotated[
        str | None, Option(help="Of a poses.json. [default: the one from this file]")
    ] = None,
    inverse: Annotated[bool, Option("--inverse", help="Move the other way.")] = False,
    crs: Crs = None,
    columns: Columns = None,
    overwrite: Overwrite = False,
) -> None:
    """Move a file by a transform. Within one format, everything else in it is kept."""
    from cloudreg import workflows

    moved = workflows.apply(
        transform,
        cloud,
        out,
        station=station,
        inverse=inverse,
        crs=crs,
        columns=columns,
        overwrite=overwrite,
    )
    for note in moved.notes:
        warn(f"{out}: {note}")
    say(f"wrote {out}")
