"""New files from the points of others: a merged cloud, or a cloud in another format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cloudreg.io import formats
from cloudreg.io.cloud import Cloud, Extent, Source, bounds, is_valid, rows_of
from cloudreg.io.directions import not_turned
from cloudreg.io.motion import Motion
from cloudreg.io.systems import System, SystemChoice, heights_note, in_metres_note, stretch_of
from cloudreg_kernels.core.errors import CloudregError

NUMBERED = (".las", ".laz", ".ply", ".pcd", ".e57")
_FARTHEST_SCANNER = 5  # of the cloud's own size
_GRID = ("rowIndex", "columnIndex")
_IMPLIED = (
    "point_source_id",
    "scan_angle_rank",
    "the scanners' poses",
    "the grid and the scanner's pose",
)
_TWO_FEET = 1e-5  # differ by less, and a transform's scale does not tell which is meant


@dataclass(frozen=True, eq=False)
class Part:
    number: int
    source: Source
    motion: Motion
    name: str = ""  # of the station


class Sieve:
    """Chooses the points of a delivery, which carries every attribute. This one takes them all.

    It is shown every piece, and is then given the same pieces again.
    """

    def __init__(self) -> None:
        self.count = 0  # of the points that will pass
        self.adds: dict[str, np.ndarray] = {}  # attributes, as `Extent` has them

    def see(self, number: int, points: np.ndarray) -> None:
        self.count += len(points)

    def settle(self) -> None:
        """All has been seen."""

    def sifted(self, number: int, cloud: Cloud) -> Cloud:
        return cloud


def check_format(path: Path, numbered: bool) -> None:
    if numbered and path.suffix.lower() not in NUMBERED:
        raise CloudregError(f"{path}: a merged cloud's suffix must be {', '.join(NUMBERED)}")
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
    sieve: Sieve | None = None,
) -> list[str]:
    """Write the parts' valid points to a new file, and return notes on what could not
    be carried.
    """

    own = formats.system(parts[0].source.path)
    in_one_unit = parts[0].motion.converts_heights(own)

    def pieces(stage: str) -> Iterator[tuple[int, Cloud, Cloud]]:
        for done, part in enumerate(parts):
            progress(stage, done, len(parts))
            source = replace(part.source, in_one_unit=in_one_unit, with_attributes=bool(sieve))
            for chunk in formats.chunks(source):
                kept = is_valid(chunk.points)
                old = rows_of(chunk, kept if isinstance(kept, slice) else np.flatnonzero(kept))
                old = replace(old, dropped=len(chunk.points) - len(old.points))
                normals = (
                    None if old.normals is None else part.motion.vectors(old.points, old.normals)
                )
                yield (
                    part.number,
                    old,
                    replace(old, points=part.motion.points(old.points), normals=normals),
                )
        progress(stage, len(parts), len(parts))

    count, invalid, boxes, levels, colors, normals = 0, 0, [], [], False, False
    steps = 10.0 ** np.arange(-3, 2)  # those to which every point so far is rounded
    stood = {part.number: _stood(part.source) for part in parts}
    seen: dict[int, list[np.ndarray]] = {part.number: [] for part in parts}
    ranges: dict[str, np.ndarray] = {}
    for number, old, new in pieces("measuring"):
        if sieve:
            sieve.see(number, new.points)
            _widen(ranges, new)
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
    if sieve:
        sieve.settle()
        used = {name: ends for name, ends in ranges.items() if ends.any() or name in _GRID}
        names = {part.number: part.name for part in parts if part.name}
        attributes = used | sieve.adds
        extent = replace(
            extent, count=sieve.count, attributes=attributes, names=names, is_delivery=True
        )

    module = formats.module_for(out)
    system, notes = crs_choice.settle(own, before, after)
    lost = list(dict.fromkeys(name for part in parts for name in formats.others(part.source)))
    if sieve:
        lost = [name for name in lost if name not in {*ranges, *_IMPLIED}]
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
    passing = ((k, (sieve or Sieve()).sifted(k, new)) for k, _, new in pieces("writing"))
    is_same = (stretch == 1).all()
    moved = passing if is_same else ((k, replace(x, points=x.points / stretch)) for k, x in passing)
    notes += not_turned(extent.attributes, parts[-1].motion)
    try:
        notes += module.write_new(out, moved, extent, system)
    except CloudregError as error:
        raise CloudregError(f"{parts[0].source.path}: {error}") from error
    return notes + ([f"not carried: {', '.join(lost)}"] if lost else [])


def _widen(ranges: dict[str, np.ndarray], cloud: Cloud) -> None:
    """Take the least and greatest values of the cloud's attributes in."""
    for name, values in cloud.attributes.items() if len(cloud.points) else ():
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        ends = np.concatenate([ends, ranges.get(name, ends)])
        ranges[name] = np.array([np.fmin.reduce(ends), np.fmax.reduce(ends)])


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
