"""Finding the scans of an earlier result again, from any working folder.

A result names no folder of the user's. So the way from it to each scan is noted as digests of the
folders' names, and is followed by looking at what is there.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from cloudreg.io.outputs.receipts import FOLDER, read_note, write_note
from cloudreg.io.saved.results import StationRecord
from cloudreg_kernels.core.errors import CloudregError

_NOTE = f"{FOLDER}/scans.json"


def note(folder: Path, checksums: Mapping[Path, str]) -> None:
    """Add the way to each of these files. Without it, they are looked for in the usual places."""
    ways = read_note(folder / _NOTE)
    for path, checksum in checksums.items():
        with suppress(ValueError):  # on another drive
            steps = Path(os.path.relpath(path.resolve(), folder.resolve())).parts
            ways[checksum] = [step if step == ".." else _digest(step) for step in steps]
    with suppress(CloudregError):
        write_note(folder / _NOTE, ways)


def places_of(station: StationRecord, result: Path, beside: Sequence[Path]) -> Iterator[Path]:
    """Files that may be the station's, the likeliest first. Its checksum tells which is.

    Args:
        result: The `poses.json` that records it.
        beside: Folders in which it may lie now.
    """
    recorded, home = Path(station.file), result.resolve().parent

    def every() -> Iterator[Path]:
        yield recorded
        if station.sha256:
            yield from _followed(home, read_note(home / _NOTE).get(station.sha256))
            yield from (folder / recorded for folder in home.parents)
            yield from (folder / PureWindowsPath(station.file).name for folder in beside)

    return filter(os.path.isfile, every())


def _followed(place: Path, way: object) -> Iterator[Path]:
    with suppress(OSError, KeyError):
        for step in way if isinstance(way, list) else ():
            is_up = step == ".."
            place = (
                place.parent if is_up else {_digest(x.name): x for x in place.iterdir()}[str(step)]
            )
        yield place


def _digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]
