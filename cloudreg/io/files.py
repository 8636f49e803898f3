"""Checks on inputs, and outputs that appear whole or not at all."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from cloudreg_kernels.core.errors import CloudregError

PathLike = str | os.PathLike[str]


def check_readable(path: Path) -> None:
    try:
        if path.is_dir():
            raise CloudregError(f"{path}: is a folder, not a file")
        if path.exists() and not path.is_file():
            raise CloudregError(f"{path}: is not a regular file")
        with path.open("rb") as stream:
            if not stream.read(1):
                raise CloudregError(f"{path}: the file is empty")
    except OSError as error:
        raise CloudregError(f"{path}: {_cause(error)}") from error


def check_distinct(paths: Sequence[Path]) -> None:
    """Refuse a file that cannot be read, or that comes twice under any name."""
    seen = set()
    for path in paths:
        check_readable(path)
        identity = path.stat().st_dev, path.stat().st_ino or path.resolve()
        if identity in seen:
            raise CloudregError(f"{path}: the same file is given twice")
        seen.add(identity)


def checksum(path: Path) -> str:
    """The file's SHA-256, as `sha256sum` prints it."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise CloudregError(f"{path}: {_cause(error)}") from error


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse outputs that would replace an input, or that cannot be made. Call it before work."""
    for output in outputs:
        try:
            place = output.resolve()
            if place.is_dir():
                raise CloudregError(f"{output}: is a folder, so the output cannot be written there")
            if place.exists() and any(path.exists() and place.samefile(path) for path in inputs):
                raise CloudregError(f"{output}: is an input; choose another place for the output")
            folder = next(parent for parent in place.parents if parent.exists())
        except OSError as error:
            raise CloudregError(f"{output}: {_cause(error)}") from error
        if not folder.is_dir():
            raise CloudregError(f"{output}: {folder} is a file, not a folder")
        if not os.access(folder, os.W_OK):
            raise CloudregError(f"{output}: no permission to write in {folder}")


@contextlib.contextmanager
def staged(outputs: Sequence[Path], inputs: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """A temporary file for each output. They are renamed together if the block succeeds."""
    check_outputs(outputs, inputs)
    drafts = [path.with_name(f".{uuid.uuid4().hex}.part{path.suffix}") for path in outputs]
    new_folders = {folder for path in outputs for folder in path.parents if not folder.exists()}
    try:
        for path in outputs:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        for draft, path in zip(drafts, outputs):
            draft.replace(path)
    except BaseException as error:
        for draft in drafts:
            with contextlib.suppress(OSError):
                draft.unlink()
        for folder in sorted(new_folders, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()
        if isinstance(error, OSError):
            raise CloudregError(f"{outputs[0].parent}: cannot write: {_cause(error)}") from error
        raise


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
