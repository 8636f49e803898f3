"""New files from the points of others: a merged cloud, or a cloud in another format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cloudreg.io import formats
from cloudreg.io.cloud import Cloud, Extent, Source, bounds, joined
from cloudreg.io.motion import Motion
from cloudreg.io.systems import System, SystemChoice, heights_note, in_metres_note, stretch_of
from cloudreg_kernels.core.errors import CloudregError

_NUMBERED = (".las", ".laz", ".ply", ".pcd", ".e57")
_FARTHEST_SCANNER = 5  # of the cloud's own size
_TWO_FEET = 1e-5  # differ by less, and a transform's scale does not tell which is meant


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

    own = formats.system(parts[0].source.path)
    in_one_unit = parts[0].motion.converts_heights(own)

    def pieces(stage: str) -> Iterator[tuple[int, Cloud, Cloud]]:
        for done, part in enumerate(parts):
            progress(stage, done, len(parts))
            for chunk in formats.chunks(replace(part.source, in_one_unit=in_one_unit)):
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
    steps = 10.0 ** np.arange(-3, 2)  # those to which every point so far is rounded
    stood = {part.number: _stood(part.source) for part in parts}
    seen: dict[int, list[np.ndarray]] = {part.number: [] for part in parts}
    for number, old, new in pieces("measuring"):
        counts = old.points[:: 1 + len(old.points) // 1000].reshape(-1, 1) / steps
        steps = steps[(np.abs(counts - np.rint(counts)) < 1e-3).all(0)]
        count, invalid = count + len(new.points), invalid + old.dropped
        colors, normals = colors or new.colors is not None, normals or new.normals is not None
        if len(new.points):
            boxes.append([bounds([old.points]), bounds([new.points])])
            # A point at the scanner's very place would be taken for a beam with no return.
            near = old.points[old.points[:, 0] == stood[number][0, 3]]
            is_met = (near == stood[number][:3, 3]).all(1).any()
            seen[number].append(boxes[-1][0] * (np.nan if is_met else 1))
            levels += (
                []
                if new.intensity is None
                else [f(np.nan_to_num(new.intensity)) for f in (np.min, np.max)]
            )
    before, after = (bounds(box[side] for box in boxes) for side in range(2))
    shades = (min(levels), max(levels)) if levels else None
    extent = Extent(count, after, colors, normals, shades, numbered, steps.max(initial=0))

    module = formats.module_for(out)
    system, notes = crs_choice.settle(own, before, after)
    lost = list(dict.fromkeys(name for part in parts for name in formats.others(part.source)))
    lost += [f"{invalid:,} invalid points"] if invalid else []
    unit = _factor(parts[0], out, crs_choice.metres, system)
    if system and (system.crs is None or not hasattr(module, "system")):
        notes, lost, system = [], [*lost, f"the coordinate system ({system.name})"], None
    if _is_e57(out):
        stretch = 1 / (unit * stretch_of(None if in_one_unit else own))
        notes += heights_note(own, in_one_unit, False) + in_metres_note(unit)
    else:
        is_las = out.suffix.lower() in (".las", ".laz")
        system = system.in_one_unit if system and in_one_unit and not is_las else system
        stretch = stretch_of(system if in_one_unit else None)
        notes += heights_note(own, in_one_unit, stretch[2] != 1)
        notes += ["converted from metres, as E57 has them, into its system's unit"] * (unit != 1)
        stretch = stretch / unit
    scanners = {x.number: _scanner(x, stood[x.number], seen[x.number], stretch) for x in parts}
    extent = replace(extent, box=extent.box / stretch, scanners=scanners)
    moved = ((k, replace(new, points=new.points / stretch)) for k, _, new in pieces("writing"))
    try:
        notes += module.write_new(out, moved, extent, system)
    except CloudregError as error:
        raise CloudregError(f"{parts[0].source.path}: {error}") from error
    return notes + ([f"not carried: {', '.join(lost)}"] if lost else [])


def _factor(part: Part, out: Path, stated: float | None, system: System | None) -> float:
    """From the moved points' unit into the new file's. They differ only where one is E57."""
    own, of_system = formats.unit(part.source), system.metres if system else None
    if _is_e57(part.source.path):
        moved = stated or part.motion.unit_after(own.metres if own else 1.0) or of_system or 1.0
        factor = moved / (1.0 if _is_e57(out) else stated or of_system or moved)
        return factor if abs(factor - 1) > _TWO_FEET else 1.0
    moved = stated or of_system or part.motion.unit_after(own.metres if own else None) or 1.0
    return moved if _is_e57(out) else 1.0


def _stood(source: Source) -> np.ndarray:
    """The scanner's pose as the file has it. One that says nothing has it at the origin."""
    pose = formats.stored_poses(source.path)[source.scan or 0].copy()
    pose[:3, 3] = formats.viewpoints(source.path)[source.scan or 0]
    return pose


def _scanner(
    part: Part, pose: np.ndarray, boxes: Sequence[np.ndarray], stretch: np.ndarray
) -> np.ndarray | None:
    """The scanner's new pose, unless the old one lay far from its points, as on a map."""
    if not (len(boxes) and np.isfinite(boxes).all()):
        return None
    box = bounds(boxes)
    gap = np.maximum(box[0] - pose[:3, 3], pose[:3, 3] - box[1]).max()
    if gap > _FARTHEST_SCANNER * np.ptp(box, axis=0).max():
        return None
    new = part.motion.posed(pose)[0]
    u, _, vt = np.linalg.svd(new[:3, :3])
    new[:3] = np.c_[u @ vt, new[:3, 3] / stretch]
    return new


def _is_e57(path: Path) -> bool:
    return path.suffix.lower() == ".e57"
