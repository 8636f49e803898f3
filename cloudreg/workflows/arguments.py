"""Arguments that may come as the command line's text or as Python values."""

import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from cloudreg.io import formats, systems
from cloudreg.io.files import PathLike
from cloudreg_kernels.core.errors import CloudregError

# One standard deviation, one for each axis, or either as text: "0.002,0.002,0.005".
Sigma = float | Sequence[float] | str


def standard_deviations(sigma: Sigma) -> list[float]:
    """A standard deviation for each of the three axes."""
    parts = sigma.split(",") if isinstance(sigma, str) else sigma
    try:
        values = [float(part) for part in (parts if isinstance(parts, Iterable) else [parts])]
    except (TypeError, ValueError):
        values = []
    if len(values) not in (1, 3) or not all(0 <= value < 1e60 for value in values):
        raise CloudregError(
            "a sigma is one number or three, finite, not negative and with decimal points; "
            f"got {sigma!r}"
        )
    return values * (3 // len(values))


def path(name: str, value: PathLike) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise CloudregError(f"{name} must be a path; got {type(value).__name__}")
    return Path(value)


def optional_path(name: str, value: PathLike | None) -> Path | None:
    return None if value is None else path(name, value)


def paths(name: str, values: PathLike | Iterable[PathLike]) -> list[Path]:
    """From one path or several."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [path(name, values)]
    return [path(f"each of {name}", value) for value in values]


def clouds(
    values: PathLike | Iterable[PathLike], besides: Iterable[PathLike | None] = ()
) -> list[Path]:
    """The files, with the clouds of a folder in its place.

    Args:
        besides: Other files of the command, which are no stations even if they lie there.
    """
    taken = {Path(own).resolve() for own in besides if own}
    return [
        path
        for own in paths("files", values)
        for path in (formats.clouds_in(own, taken) if own.is_dir() else [own])
    ]


def ids(values: str | Iterable[str] | None, known: Collection[str]) -> list[str]:
    """The ids in an option that may be repeated, or hold several between commas."""
    return [
        name for text in texts(values) for name in ([text] if text in known else text.split(","))
    ]


def result_crs(option: str | None) -> Any:
    """pyproj's system that the option `--crs` names, or None if it names none."""
    system = systems.crs_choice(option, None).system
    return system and system.crs


def texts(values: str | Iterable[str] | None) -> list[str]:
    """The values of an option that may be repeated."""
    if values is None:
        return []
    return [*map(str, values)] if isinstance(values, list | tuple | set) else [str(values)]
