"""`cloudreg view`."""

from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import table


def view(
    files: Annotated[list[Path], typer.Argument(help="Clouds, shown where their files put them.")],
) -> None:
    """Show clouds in Open3D's viewer, a colour each."""
    from cloudreg.io.files import check_readable
    from cloudreg.report import colours, viewer

    for path in files:
        check_readable(path)
    viewer.check_display()
    clouds = viewer.clouds_to_show(files)
    table(
        (str(path), colours.css(index), f"{len(points):,} points shown")
        for index, (path, points) in enumerate(zip(files, clouds))
    )
    viewer.show(clouds)
