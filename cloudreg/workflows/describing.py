"""`cloudreg info`: what a file holds."""

from pathlib import Path

import numpy as np

from cloudreg.io import formats
from cloudreg.io.cloud import Detail, Source, bounds, joined
from cloudreg.io.rounding import storage_steps


def info(file: Path, *, columns: str | None = None) -> dict[str, str]:
    """Facts about a file, by name. The count and the bounds come from its points."""
    source = Source(file, None, columns)
    facts, count, invalid, total, boxes = formats.describe(source), 0, 0, np.zeros(3), []
    steps = None
    for chunk in formats.chunks(source, Detail.POINTS):
        cloud = joined([chunk])
        count += len(cloud.points)
        invalid += cloud.dropped
        total += cloud.points.sum(0)
        if len(cloud.points):
            boxes.append(bounds([cloud.points]))
            steps = storage_steps(cloud.points) if steps is None else steps
    facts["points"] = str(count)
    if invalid:
        facts["invalid points"] = f"{invalid} (missing, or marked so)"
    if count:
        for name, values in zip(("min", "max", "mean"), (*bounds(boxes), total / count)):
            facts[name] = " ".join(f"{x:.12g}" for x in values)
    if steps is not None and steps.any():
        facts["rounded to"] = " ".join(f"{x:.3g}" if x else "-" for x in steps)
    return {"file": str(file)} | facts
