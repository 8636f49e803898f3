"""New files from the points of others: a merged cloud, or a cloud in another format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.io import formats
from cloudreg.io.cloud import Cloud, Extent, Source, bounds, joined
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from cloudreg_kernels.core.errors import CloudregError

_NUMBERED = (".las", ".laz", ".ply", ".pcd", ".e57")


@dataclass(frozen=True, eq=False)
class Part:
    number: int
    source: Source
    motion: Motion


def check_format(path: Path, numbered: bool) -> None:
    if numbered and path.suffix.lower() not in _NUMBERED:
        raise CloudregError(f"{path}: a merged cloud's suffix must be {', '.join(_NUMBERED)}")
    if not hasattr(formats.module_for(path), "write_new"):
        raise CloudregError(
            f"{path}: this format cannot be made from another; choose PLY, LAZ or CSV"
        )


def write(
    out: Path,
    parts: Sequence[Part],
    crs_choice: SystemChoice,
    numbered: bool,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> list[str]:
    """Write the parts' valid points to a new file, and return notes on what could not
    be carried.
    """

    def pieces(stage: str) -> Iterator[tuple[int, Cloud, Cloud]]:
        for done, part in enumerate(parts):
            progress(stage, done, len(parts))
            for chunk in formats.chunks(part.source):
                old = joined([chunk])
                normals = (
                    None if old.normals is None else part.motion.vectors(old.points, old.normals)
                )
                yield (
                    part.number,
                    old,
                    Cloud(part.motion.points(old.points), old.colors, normals, 0, old.intensity),
                )
        progress(stage, len(parts), len(parts))

    count, invalid, boxes, levels, colors, normals = 0, 0, [], [], False, False
    for _, old, new in pieces("measuring"):
        count, invalid = count + len(new.points), invalid + old.dropped
        colors, normals = colors or new.colors is not None, normals or new.normals is not None
        if len(new.points):
            boxes.append([bounds([old.points]), bounds([new.points])])
            levels += (
                []
                if new.intensity is None
                else [f(np.nan_to_num(new.intensity)) for f in (np.min, np.max)]
            )
    before, after = (bounds(box[side] for box in boxes) for side in range(2))
    extent = Extent(
        count, after, colors, normals, (min(levels), max(levels)) if levels else None, numbered
    )

    module = formats.module_for(out)
    system, notes = crs_choice.settle(formats.system(parts[0].source.path), before, after)
    lost = list(dict.fromkeys(name for part in parts for name in formats.others(part.source)))
    lost += [f"{invalid:,} invalid points"] if invalid else []
    if system and not hasattr(module, "system"):
        notes, lost = [], [*lost, f"the coordinate system ({system.name})"]
    moved = ((number, new) for number, _, new in pieces("writing"))
    notes += module.write_new(out, moved, extent, system)
    return notes + ([f"not carried: {', '.join(lost)}"] if lost else [])
