"""Names for stations, and users' text as messages and pages show it."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any


def listing(names: Sequence[str]) -> str:
    """The first ten names, and how many more there are."""
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def natural_key(name: str) -> list[str | tuple[int, str]]:
    """A key that sorts scan2 before scan10."""
    parts = re.split(r"0*([0-9]+)", name.casefold())
    return [(len(part), part) if place % 2 else part for place, part in enumerate(parts)]


def printable(text: str) -> str:
    """The text with its control characters, and bytes that are not Unicode, written as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def station_names(clouds: Sequence[Any]) -> list[str]:
    """A name for each station: its file's stem, or its number if it is no file.

    The scans of one file get .0, .1 and so on, and a repeated name gets -2, -3.
    """
    wanted = [
        Path(c).stem + _scan_mark(c) if is_path(c) else str(index) for index, c in enumerate(clouds)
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


def _scan_mark(cloud: Any) -> str:
    return "" if getattr(cloud, "scan", None) is None else f".{cloud.scan}"


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def unrooted(path: str | os.PathLike[str]) -> str:
    """A path as a result records it: as it was typed, or its last part if it is absolute."""
    typed = PureWindowsPath(path)  # which takes the separators of every system
    return typed.name if typed.anchor else os.fspath(path)


def without_roots(texts: Iterable[str], paths: Iterable[Path]) -> list[str]:
    """The texts, with each of those paths `unrooted`."""
    rooted = sorted({str(path) for path in paths if path.is_absolute()}, key=len, reverse=True)
    pattern = re.compile("|".join(map(re.escape, rooted)) or "(?!)")
    return [pattern.sub(lambda found: unrooted(found[0]), text) for text in texts]
