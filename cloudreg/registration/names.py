"""A name for each station, which is also safe as a file name beside the others."""

import os
import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg_kernels.core.errors import CloudregError


def station_names(clouds: Sequence[Any]) -> list[str]:
    """A file's stem, with .0, .1 for several scans, or the cloud's number. A repeat gets -2, -3."""
    wanted = [
        Path(c).stem + _scan_mark(c) if _is_path(c) else str(index)
        for index, c in enumerate(clouds)
    ]
    # Some file systems ignore letter case, and a made-up name must not take a real one.
    real, used, names = {name.casefold() for name in wanted}, set[str](), []
    for name in wanted:
        if name.casefold() in used:
            spares = (f"{name}-{number}" for number in count(2))
            name = next(spare for spare in spares if spare.casefold() not in real | used)
        used.add(name.casefold())
        names.append(name)
    return names


def find_reference(reference: Any, clouds: Sequence[Any], names: Sequence[str]) -> int | None:
    """The number of the station that is given by its number, name or file."""
    if reference is None:
        return None
    if isinstance(reference, int | np.integer) and -len(names) <= reference < len(names):
        return int(reference) % len(names)
    if _is_path(reference):
        text = os.fspath(reference)
        files = {index: Path(c) for index, c in enumerate(clouds) if _is_path(c)}
        for found in (
            [index for index, name in enumerate(names) if name == text],
            [index for index, path in files.items() if path.resolve() == Path(text).resolve()],
            [index for index, path in files.items() if path.name == text],
        ):
            if len(found) == 1:
                return found[0]
    raise CloudregError(f"the reference {str(reference)!r} is not one of {', '.join(names)}")


def _scan_mark(cloud: Any) -> str:
    return "" if getattr(cloud, "scan", None) is None else f".{cloud.scan}"


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def walk_order(names: Sequence[str]) -> list[int]:
    """Each station's place in the walk, going by the numbers or times in the names."""

    def key(index: int) -> list[str | tuple[int, str]]:
        parts = re.split(r"0*([0-9]+)", names[index].casefold())
        return [(len(part), part) if place % 2 else part for place, part in enumerate(parts)]

    ordered = sorted(range(len(names)), key=key)
    return sorted(range(len(names)), key=ordered.__getitem__)
