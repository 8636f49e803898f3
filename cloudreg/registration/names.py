"""What the stations' names say: which is the reference, and the order of the walk."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.names import is_path, natural_key
from cloudreg_kernels.core.errors import CloudregError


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
    """Each station's place in the walk, going by the numbers or times in the names."""
    ordered = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    return sorted(range(len(names)), key=ordered.__getitem__)
