"""`cloudreg targets`."""

from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import progress, say, table, warn
from cloudreg.cli.options import Columns, Device, Overwrite, Unit

_OUTPUT = "The CSV file for station,id,x,y,z,sx,sy,sz,kind."
_DIAMETER = (
    "That of the spheres, in the files' unit or as 145mm. Repeat it for several. "
    "[default: the usual ones, from 100 to 230 mm]"
)


def targets(
    files: Annotated[list[Path], typer.Argument(help="One or more stations, or their folder.")],
    output: Annotated[Path, typer.Option("--output", "-o", help=_OUTPUT)],
    diameter: Annotated[list[str] | None, typer.Option(metavar="D", help=_DIAMETER)] = None,
    columns: Columns = None,
    device: Device = None,
    unit: Unit = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the spheres and checkerboards in stations, and list their centres."""
    from cloudreg import workflows
    from cloudreg.io.units import figure

    with progress() as shown:
        found = workflows.targets(
            files,
            output=output,
            diameter=diameter,
            columns=columns,
            device=device,
            progress=shown,
            unit=unit,
            overwrite=overwrite,
        )
    rows = [("station", "id", "kind", "diameter", "points", "quality", "centre ±")]
    for station, own in found.stations.items():
        for name, one in own.items():
            size = f"{one.diameter:.4g}" if one.diameter > 0 else "-"
            sigma = figure(float(one.covariance.trace()) ** 0.5)
            rows.append(
                (station, name, one.kind, size, str(one.points), f"{one.quality:.2f}", sigma)
            )
    if rows[1:]:
        table(rows, names=3)
        say()
    ids = {row[1] for row in rows[1:]}
    say(f"wrote {found.path}; targets: {len(ids)}, sightings: {len(rows) - 1}")
    for note in found.notes:
        warn(note)
