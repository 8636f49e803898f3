"""`cloudreg apply`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cloudreg.cli.console import say, warn
from cloudreg.cli.options import Columns, Crs

_TRANSFORM = "A transform.json, a poses.json, a 4x4 matrix as text, or a PROJ Helmert string."


def apply(
    transform: Annotated[str, Argument(help=_TRANSFORM)],
    cloud: Annotated[Path, Argument(metavar="IN", help="A cloud, a mesh or a point list.")],
    out: Annotated[Path, Argument(help="The moved file; its suffix chooses the format.")],
    station: Annotated[
        str | None, Option(help="Of a poses.json. [default: by the file's name]")
    ] = None,
    inverse: Annotated[bool, Option("--inverse", help="Move the other way.")] = False,
    crs: Crs = None,
    columns: Columns = None,
) -> None:
    """Move a file by a transform. Within one format, everything else in it is kept."""
    from cloudreg.io import applying, formats, systems
    from cloudreg.io.cloud import Source
    from cloudreg.workflows import given_transform

    motion, target = given_transform.motion_of(transform, cloud, station, inverse)
    inputs = [cloud, *[Path(transform)] * given_transform.is_file(transform)]
    notes = applying.apply(
        Source(cloud, None, columns), out, motion, systems.arrival(crs, target), inputs
    )
    if left := [str(k) for k in range(len(formats.stored_poses(cloud))) if not motion.of_scan(k)]:
        notes.append(f"scans that have no pose here are left out: {', '.join(left)}")
    for note in notes:
        warn(f"{out}: {note}")
    say(f"wrote {out}")
