"""`cloudreg info`."""

from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import table


def info(
    file: Annotated[Path, typer.Argument(help="A LAS, LAZ or PLY file, or a point list.")],
) -> None:
    """Describe a file. The count and the bounds come from its points, not from its header."""
    from cloudreg.io import formats

    facts = {"file": str(file)} | formats.describe(file)
    cloud = formats.read(file)
    facts["points"] = str(len(cloud.points))
    if cloud.dropped:
        facts["invalid points"] = f"{cloud.dropped} (a coordinate is missing or not finite)"
    if len(cloud.points):
        for summary in ("min", "max", "mean"):
            facts[summary] = " ".join(f"{x:.12g}" for x in getattr(cloud.points, summary)(0))
    table(facts.items())
