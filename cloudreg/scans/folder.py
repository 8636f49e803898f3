"""From station files to a folder of results."""

from pathlib import Path

import numpy as np

from cloudreg.io import files, formats, results
from cloudreg.scans.pair import Pair, register_pair
from cloudreg_kernels.errors import CloudregError


def register_files(
    reference: Path, station: Path, folder: Path, poses_only: bool
) -> tuple[Pair, list[Path], list[str]]:
    """Register `station` onto `reference`, and write `poses.json` and the placed files.

    Returns:
        The pair, the files written, and notes for the user.
    """
    inputs = [reference, station]
    for path in inputs:
        files.check_readable(path)
    if reference.samefile(station):
        raise CloudregError(f"{station}: the same file is given twice")
    names = _distinct([path.stem for path in inputs])
    copies = [folder / path.name for path in inputs]
    if reference.name.casefold() == station.name.casefold():
        copies[1] = copies[1].with_stem(names[1])
    outputs = [folder / "poses.json", *([] if poses_only else copies)]
    files.check_outputs(outputs, inputs)

    pair = register_pair(station, reference)
    matrices = [np.eye(4), pair.transform.matrix]
    placed = [True, pair.accepted]
    stations = [
        results.StationRecord(name, str(path), 0, known, matrix if known else None)
        for name, path, known, matrix in zip(names, inputs, placed, matrices)
    ]
    found = matrices[1] if np.isfinite(matrices[1]).all() else None
    link = results.LinkRecord(
        names[1], names[0], found, pair.accepted, pair.reason, pair.overlap, pair.rmse, False
    )

    outputs = outputs if pair.accepted else outputs[:1]
    notes = [
        f"{path}: was there before, and does not belong to this result"
        for path in copies
        if path not in outputs and path.exists() and not any(map(path.samefile, inputs))
    ]
    with files.staged(outputs, inputs) as drafts:
        drafts[0].write_text(results.poses_text(names[0], stations, [link]), encoding="utf-8")
        for path, matrix, draft, copy in zip(inputs, matrices, drafts[1:], copies):
            notes += [f"{copy}: {n}" for n in formats.write_moved(path, draft, matrix, reference)]
    return pair, outputs, notes


def _distinct(names: list[str]) -> list[str]:
    first, second = names
    return [first, f"{second}-2" if first.casefold() == second.casefold() else second]
