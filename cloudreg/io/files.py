"""Checks on inputs, and files that appear whole or not at all."""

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
        raise CloudregError(f"{path}: {cause(error)}") from error


def check_distinct(paths: Sequence[Path]) -> None:
    """Refuse a file that cannot be read, or that comes twice under any name."""
    seen = set()
    for path in paths:
        check_readable(path)
        if identity(path) in seen:
            raise CloudregError(f"{path}: the same file is given twice")
        seen.add(identity(path))


def checksum(path: Path) -> str:
    """The file's SHA-256, as `sha256sum` prints it."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise CloudregError(f"{path}: {cause(error)}") from error


@contextlib.contextmanager
def staged(output: Path) -> Iterator[Path]:
    """A temporary file beside the output, which takes its place if the block succeeds.

    It asks nothing: what users name as an output goes through `cloudreg.io.outputs`.
    """
    draft = output.with_name(f".{uuid.uuid4().hex}.part{output.suffix}")
    with writing(output), made(output.parent):
        try:
            yield draft
            draft.replace(output)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def made(folder: Path) -> Iterator[None]:
    """Make the folder. What was made for it goes again if it is empty after the block."""
    new = [own for own in (folder, *folder.parents) if not own.exists()]
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for own in new:
            with contextlib.suppress(OSError):
                own.rmdir()


@contextlib.contextmanager
def writing(output: Path) -> Iterator[None]:
    """Give the system's errors the name of the output, and not that of its draft."""
    try:
        yield
    except OSError as error:
        raise CloudregError(f"{output}: cannot be written: {cause(error)}") from error


def identity(path: Path) -> tuple[int, int | Path]:
    """What all the names of one file share."""
    facts = path.stat()
    return facts.st_dev, facts.st_ino or path.resolve()


def cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
