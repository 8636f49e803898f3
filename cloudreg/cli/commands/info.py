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
    import numpy as np

    from cloudreg.io import formats
    from cloudreg.io.cloud import Source, bounds, joined

    source = Source(file, None, columns)
    facts, count, invalid, total, boxes = formats.describe(source), 0, 0, np.zeros(3), []
    for chunk in formats.chunks(source, bare=True):
        cloud = joined([chunk])
        count, invalid, total = (
            count + len(cloud.points),
            invalid + cloud.dropped,
            total + cloud.points.sum(0),
        )
        boxes += [bounds([cloud.points])] * bool(len(cloud.points))
    facts["points"] = str(count)
    if invalid:
        facts["invalid points"] = f"{invalid} (missing, or marked so)"
    if count:
        for name, values in zip(("min", "max", "mean"), (*bounds(boxes), total / count)):
            facts[name] = " ".join(f"{x:.12g}" for x in values)
    table([("file", str(file)), *facts.items()])
