"""Two point lists, row for row."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cloudreg.io.names import listing
from cloudreg.io.text.point_list import PointList, read_point_list
from cloudreg.io.units import TYPED
from cloudreg_kernels.core.errors import CloudregError

IDS_DIFFER = "ids are text, so these differ"


@dataclass(frozen=True, eq=False)
class Pairs:
    """The points that both lists hold."""

    ids: list[str]
    source: np.ndarray
    target: np.ndarray  # NaN where the control is in plan or in height only
    source_sigma: np.ndarray | None
    target_sigma: np.ndarray | None
    notes: list[str]  # what was assumed, and what was left out
    unit_factor: float = 1.0  # the source's unit in the target's, where both are stated

    @property
    def stated(self) -> bool:
        return self.source_sigma is not None or self.target_sigma is not None

    @property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances in the source and the target. With none stated, the target's are 1."""
        none = np.zeros_like(self.source)
        if not self.stated:
            return none, none + 1
        source, target = (
            none if s is None else np.nan_to_num(s) ** 2
            for s in (self.source_sigma, self.target_sigma)
        )
        return source, target

    def with_source_times(self, factor: float) -> "Pairs":
        sigma = None if self.source_sigma is None else self.source_sigma * factor
        return replace(self, source=self.source * factor, source_sigma=sigma)

    def only(self, kept: np.ndarray) -> "Pairs":
        arrays = {k: v[kept] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, ids=[name for name, keep in zip(self.ids, kept) if keep], **arrays)


def read_pairs(source: Path, target: Path, columns: Sequence[str] = ()) -> Pairs:
    """Match two lists by id, or by row where one has no ids.

    `columns` are for both, or for each.
    """
    if len(columns) > 2:
        raise CloudregError("give --columns once for both lists, or twice for one each")
    paths, named = (source, target), [*columns, *columns, None, None]
    lists = [read_point_list(path, own) for path, own in zip(paths, named)]
    for path, listed in zip(paths, lists):
        check_filled(path, listed)
    notes = [f"{path}: {note}" for path, listed in zip(paths, lists) for note in listed.assumed]
    notes += different_units(zip(paths, lists))
    factor = unit_factor(*(listed.layout.unit for listed in lists))
    if all(listed.ids for listed in lists):
        rows = [rows_by_id(path, listed) for path, listed in zip(paths, lists)]
    elif len(lists[0].points) == len(lists[1].points):
        ids = next((listed.ids for listed in lists if listed.ids), None)
        unique = ids and len(set(ids)) == len(ids)
        names = ids if ids and unique else [str(i + 1) for i in range(len(lists[0].points))]
        rows = [{name: i for i, name in enumerate(names)}] * 2
        notes.append("the points are matched by row, since a list has no ids")
    else:
        raise CloudregError(
            f"{source} has {len(lists[0].points)} points and {target} has {len(lists[1].points)}; "
            "without ids in both, they are matched by row and must be equally many"
        )

    common = [name for name in rows[0] if name in rows[1]]
    hint = near_misses(rows[0], rows[1])
    if not common:
        raise CloudregError(
            f"{source} and {target} have no id in common" + "".join(f"; {h}" for h in hint)
        )
    for path, listed, own, other, lacks in zip(paths, lists, rows, rows[::-1], (np.any, np.all)):
        lacking = {name: None for name in own if lacks(np.isnan(listed.points[own[name]]))}
        notes += left_out(
            path, "not in the other list", [name for name in own if name not in other]
        )
        notes += left_out(path, "a coordinate is missing", list(lacking))
        common = [name for name in common if name not in lacking]
    picks = [[own[name] for name in common] for own in rows]
    points = [listed.points[pick] for listed, pick in zip(lists, picks)]
    sigmas = [sigmas_of(path, listed, pick) for path, listed, pick in zip(paths, lists, picks)]
    return Pairs(common, points[0], points[1], sigmas[0], sigmas[1], notes + hint, factor)


def check_weighted(pairs: Pairs, label: str) -> None:
    """Refuse a coordinate that is exact in both lists, since its weight would be infinite."""
    source, target = pairs.variances
    if np.any(np.isfinite(pairs.target) & (target == 0) & (source.min(1, keepdims=True) == 0)):
        raise CloudregError(f"{label}: a standard deviation is 0, and the other list gives none")


def check_filled(path: Path, listed: PointList) -> None:
    """Refuse a list with a column of coordinates that is empty from top to bottom."""
    if empty := [axis for axis, own in zip("xyz", listed.points.T) if np.isnan(own).all()]:
        raise CloudregError(
            f"{path}: the column for {' and for '.join(empty)} is empty in every row"
        )


def rows_by_id(path: Path, listed: PointList, rows: Sequence[int] | None = None) -> dict[str, int]:
    """The row of each id. A missing or repeated id is refused."""
    if listed.ids is None:
        raise CloudregError(f"{path}: the points need ids; see --columns")
    ids = {row: listed.ids[row] for row in (range(len(listed.ids)) if rows is None else rows)}
    for row, name in ids.items():
        if not name:
            raise CloudregError(f"{path}: line {listed.lines[row] + 1} has no id")
    name, count = Counter(ids.values()).most_common(1)[0]
    if count > 1:
        lines = ", ".join(str(listed.lines[row] + 1) for row, own in ids.items() if own == name)
        raise CloudregError(f"{path}: the id {name!r} is repeated, on lines {lines[:80]}")
    return {name: row for row, name in ids.items()}


def sigmas_of(path: Path, listed: PointList, rows: Sequence[int]) -> np.ndarray | None:
    """The standard deviations of these rows. If any coordinate has one, all measured ones must."""
    if listed.sigmas is None or np.isnan(listed.sigmas).all():
        return None
    sigmas = listed.sigmas[list(rows)]
    if (
        bad := ~((sigmas >= 0) & (sigmas < 1e100) | np.isnan(listed.points[list(rows)])).all(1)
    ).any():
        line = listed.lines[rows[bad.argmax()]] + 1
        raise CloudregError(f"{path}: line {line}: a standard deviation is missing or negative")
    return sigmas


def near_misses(ours: Iterable[str], theirs: Iterable[str]) -> list[str]:
    """A note on ids that would match but for case, leading zeros or punctuation."""

    def loose(name: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)|\.0$|[\W_]", "", name.casefold())

    ours, theirs = dict.fromkeys(ours), dict.fromkeys(theirs)
    others = {loose(name): name for name in theirs if name not in ours}
    near = [
        f"{n!r} and {others[loose(n)]!r}" for n in ours if n not in theirs and loose(n) in others
    ]
    return [f"{IDS_DIFFER}: {listing(near)}"] if near else []


def unit_factor(ours: str, theirs: str) -> float:
    """The length of our unit in theirs; 1 unless both are stated."""
    return TYPED[ours] / TYPED[theirs] if ours and theirs else 1.0


def different_units(lists: Iterable[tuple[Path, PointList]]) -> list[str]:
    units = {listed.layout.unit: path for path, listed in lists if listed.layout.unit}
    said = ", ".join(f"{path} in {unit}" for unit, path in units.items())
    return (
        [f"the lists state different units, and the scale converts them: {said}"]
        if len(units) > 1
        else []
    )


def left_out(path: Path | str, why: str, names: Sequence[str]) -> list[str]:
    """A note that names the points left out and the reason; none if there are no such points."""
    return [f"{path}: left out ({why}): {listing(names)}"] if names else []
