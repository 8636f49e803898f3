"""`cloudreg export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cloudreg.cli import console
from cloudreg.cli.options import Overwrite

_OUTPUT = "A LAS, LAZ, PLY, PCD or E57 cloud, or a PNG or TIFF plan."
_SPACING = (
    "One point for each cube of this size, as 5mm. For a plan, the pixel. [default: all; 1cm]"
)
_MOVING = "Points that another station saw through: keep, mark or drop."
_Box = tuple[float, float, float, float, float, float]


def export(
    poses: Annotated[Path, Argument(help="The poses.json that register wrote.")],
    output: Annotated[Path, Option("--output", "-o", help=_OUTPUT)],
    spacing: Annotated[str | None, Option(metavar="LENGTH", help=_SPACING)] = None,
    crop: Annotated[
        _Box | None, Option(metavar="X0 Y0 Z0 X1 Y1 Z1", help="Keep only this box.")
    ] = None,
    max_range: Annotated[
        str | None, Option(metavar="LENGTH", help="Leave out what is farther from its scanner.")
    ] = None,
    station: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this one. Repeat it for several.")
    ] = None,
    moving: Annotated[str, Option(help=_MOVING)] = "mark",
    structured: Annotated[
        bool, Option("--structured", help="An E57 of whole scans, with poses, grids and images.")
    ] = False,
    on_grid: Annotated[
        bool, Option("--on-grid", help="With the grid scale put back: true grid coordinates.")
    ] = False,
    heights: Annotated[
        tuple[float, float] | None,
        Option("--slice", metavar="Z0 Z1", help="A plan's heights. [default: for each storey]"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Make one cloud, a structured E57 or floor plans from a registered survey."""
    from cloudreg import workflows

    with console.progress() as shown:
        delivery = workflows.export(
            poses,
            output=output,
            spacing=spacing,
            crop=crop,
            max_range=max_range,
            station=station,
            moving=moving,
            structured=structured,
            on_grid=on_grid,
            slice=heights,
            progress=shown,
            overwrite=overwrite,
        )
    for note in delivery.notes:
        console.warn(f"{output}: {note}")
    console.say(f"wrote {', '.join(map(str, delivery.paths))}")
