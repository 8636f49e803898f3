"""`cloudreg info`."""

from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import table
from cloudreg.cli.options import Columns


def info(
    file: Annotated[Path, typer.Argument(help="A cloud, a mesh or a point list.")],
    columns: Columns = None,
) -> None:
    """Describe a file. The count and the bounds come from its points, not from its header."""
    from cloudreg.workflows import describing

    table(describing.info(file, columns=columns).items())
