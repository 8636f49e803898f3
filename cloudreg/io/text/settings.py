"""Small files that people write in TOML."""

import datetime
import tomllib
from pathlib import Path
from typing import Any

from cloudreg.io.text.delimited import encoding_of
from cloudreg_kernels.core.errors import CloudregError

ABOUT = ("project", "client", "surveyor", "instrument", "date")
_MOST_BYTES, _LONGEST = 1 << 20, 300  # of a file; characters of an entry on the job
_PLAIN = (str, int, datetime.date, datetime.datetime)  # a float would lose the zeros of 2027.10


def read_toml(path: Path, kind: str) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise CloudregError(f"{path}: {(error.strerror or str(error)).lower()}") from error
    if len(data) > _MOST_BYTES:
        raise CloudregError(f"{path}: has over {_MOST_BYTES >> 20} MiB, and is no {kind}")
    try:
        text = data.decode(encoding_of(data)).removeprefix("\ufeff")
        # Lines that are pasted from a page or a PDF may bring unbreakable spaces.
        return tomllib.loads("\n".join(text.replace("\u00a0", " ").splitlines()))
    except (ValueError, RecursionError) as error:
        raise CloudregError(f"{path}: is not valid TOML: {error}") from error


def read_about(path: Path) -> dict[str, str]:
    """The file of `--about`: whose job it is, as text, in the order of `ABOUT`."""
    found: dict[str, str] = {}
    for key, value in read_toml(path, "description of a job").items():
        if key.lower() not in ABOUT or key.lower() in found:
            cause = "twice" if key.lower() in found else f"but its keys are {', '.join(ABOUT)}"
            raise CloudregError(f"{path}: has {key!r:.80}, {cause}")
        parts = value if isinstance(value, list) else [value]
        text = ", ".join(str(part).strip() for part in parts)
        if len(text) > _LONGEST or not all(type(x) in _PLAIN for x in parts):
            raise CloudregError(
                f"{path}: {key} must be text in quotes or a date, of up to {_LONGEST} characters"
            )
        found[key.lower()] = text
    return {key: found[key] for key in ABOUT if found.get(key)}
