"""Point lists and noise levels, as the arrays of one sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.batch.padding import pad_rows
from cloudreg.io.names import unrooted
from cloudreg.io.text.point_list import PointList, read_point_list
from cloudreg.simulation.studies.noise import deviations
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class Sweep:
    """Every layout at every level, along one axis. Short layouts are padded with no weight."""

    cases: list[str]
    points: np.ndarray
    weights: np.ndarray
    sigma: np.ndarray
    named: list[str]
    at: np.ndarray | None
    notes: list[str]


def read_sweep(
    paths: Sequence[Path], levels: Mapping[str, list[float]], at: Path | None, columns: str | None
) -> Sweep:
    """Read the layouts.

    A list's standard deviations are the target's noise, unless levels are given.
    """
    lists = {path: _whole(path, columns) for path in [*paths, *([at] if at else [])]}
    notes = [f"{path}: {note}" for path, listed in lists.items() for note in listed.assumed]
    n = max(len(lists[path].points) for path in paths)
    cases, rows = [], []
    for path in paths:
        points, own = lists[path].points, lists[path].sigmas
        if levels and own is not None:
            notes.append(f"{path}: --sigma replaces its standard deviations")
        chosen = {
            f"{unrooted(path)}, sigma {text}": np.array(level) for text, level in levels.items()
        }
        own = (
            np.zeros(3) if own is None or levels else deviations(f"{path}: each of sx, sy, sz", own)
        )
        for case, sigma in (chosen or {unrooted(path): own}).items():
            cases.append(case)
            parts = points, np.ones(len(points)), np.broadcast_to(sigma, points.shape)
            rows.append([pad_rows(part, n, fill) for part, fill in zip(parts, (np.nan, 0, 0))])
    points, weights, sigma = map(np.stack, zip(*rows))
    if at is None:
        return Sweep(cases, points, weights, sigma, [], None, notes)
    named = lists[at].ids or [str(row + 1) for row in range(len(lists[at].points))]
    return Sweep(cases, points, weights, sigma, named, lists[at].points, notes)


def _whole(path: Path, columns: str | None) -> PointList:
    listed = read_point_list(path, columns)
    if (partial := np.isnan(listed.points).any(1)).any():
        raise CloudregError(f"{path}: line {listed.lines[partial.argmax()] + 1} lacks a coordinate")
    return listed
