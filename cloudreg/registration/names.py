"""What the stations' names say: which is the reference, and the order of the walk."""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.names import is_path, natural_key
from cloudreg_kernels.core.errors import CloudregError

WALKED = 8  # steps of the walk, within which two stations may well overlap
_MOST_MISSING = 30  # a greater jump in the numbers is one of a time, or to a new series


def find_reference(reference: Any, clouds: Sequence[Any], names: Sequence[str]) -> int | None:
    """The number of the station that is given by its number, name or file."""
    if reference is None:
        return None
    if isinstance(reference, int | np.integer) and -len(names) <= reference < len(names):
        return int(reference) % len(names)
    if is_path(reference):
        text = os.fspath(reference)
        files = {index: Path(c) for index, c in enumerate(clouds) if is_path(c)}
        for found in (
            [index for index, name in enumerate(names) if name == text],
            [index for index, path in files.items() if path.resolve() == Path(text).resolve()],
            [index for index, path in files.items() if path.name == text],
        ):
            if len(found) == 1:
                return found[0]
    raise CloudregError(f"the reference {str(reference)!r} is not one of {', '.join(names)}")


def walk_order(names: Sequence[str]) -> list[int]:
    """Each station's place in the walk, going by the numbers or times in the names.

    Where numbers are missing the surveyor may have gone anywhere, so that counts as a long way.
    """
    ordered = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    jumps = np.array([_jump(names[a], names[b]) for a, b in pairwise(ordered)], int)
    if len(jumps) > 1 and not (jumps % 5).any():  # counted in fives or tens
        jumps //= max(np.gcd.reduce(jumps), 1)
    steps = np.where((jumps > 1) & (jumps <= _MOST_MISSING), WALKED + 1, 1)
    return np.cumsum([0, *steps])[np.argsort(ordered)].tolist()


def _jump(first: str, second: str) -> int:
    """From the last number in one name to that in the next, or 0 if they differ in more."""
    ours, theirs = (re.fullmatch(r"(.*?)([0-9]{1,9})([^0-9]*)", name) for name in (first, second))
    if ours and theirs and ours.group(1, 3) == theirs.group(1, 3):
        return int(theirs[2]) - int(ours[2])
    return 0
