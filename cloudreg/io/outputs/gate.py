"""Whether an output may be written. Every command asks before it computes, and again after."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from cloudreg.io import files
from cloudreg.io.outputs.receipts import Receipt
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class Gate:
    """The rules of one run."""

    inputs: Sequence[Path] = ()
    overwrite: bool = False
    known: dict[Any, str] = field(default_factory=dict, repr=False)  # the checksums taken so far

    def check(self, path: Path, purpose: str, is_own: Callable[[Path], bool]) -> None:
        """Refuse an output that cannot be made, or that would replace what it must not.

        Args:
            purpose: What the file is, as in "a list of targets".
            is_own: Whether cloudreg wrote the file that is there, for that purpose.
        """
        with files.writing(path):
            place = Path(os.path.realpath(path))
            if place.is_dir():
                raise CloudregError(f"{path}: is a folder, so the output cannot be written there")
            if self.is_input(place):
                raise CloudregError(f"{path}: is an input; choose another place for the output")
            if place.exists() and not place.is_file():
                raise CloudregError(f"{path}: is not a regular file")
            check_folder(path, path.parent)
            is_taken = place.exists() or path.is_symlink()
            if is_taken and not (self.overwrite is True or (path.is_file() and is_own(path))):
                raise CloudregError(
                    f"{path}: exists, and is not {purpose} as cloudreg left it; choose another "
                    "place for the output, or give --overwrite to replace it"
                )

    def is_input(self, path: Path) -> bool:
        return os.path.exists(path) and files.identity(path) in self._identities  # noqa: PTH110

    def matches(self, path: Path, checksums: Collection[str]) -> bool:
        """Whether the file is there, and has one of these checksums."""
        return bool(checksums) and path.is_file() and self.checksum(path) in checksums

    def checksum(self, path: Path) -> str:
        """The file's SHA-256. It is read again only if it has changed."""
        facts = path.stat()
        key = files.identity(path), facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns
        if key not in self.known:
            self.known[key] = files.checksum(path)
        return self.known[key]

    @cached_property
    def _identities(self) -> set[Any]:
        return {files.identity(path) for path in self.inputs if os.path.exists(path)}  # noqa: PTH110


@dataclass(frozen=True, eq=False)
class OutputFile:
    """An output of one file. Making it asks the gate.

    Attributes:
        suffixes: Those that suit it, if its writer does not choose by the suffix.
        kind: The format of a JSON file, which then says by itself what it is.
    """

    path: Path
    purpose: str
    gate: Gate
    suffixes: Sequence[str] = ()
    kind: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self._check()

    @contextmanager
    def written(self) -> Iterator[Path]:
        """A draft, which takes the output's place if the block succeeds."""
        with files.staged(self.path) as draft:
            yield draft
            self._check()
            if not self.kind:
                # With the old checksum too, the receipt holds whether the draft gets there or not.
                old = [self.gate.checksum(self.path)] if self._is_own(self.path) else []
                with suppress(CloudregError):  # without one, the next run asks for --overwrite
                    note(self.path, self.purpose, [*old, files.checksum(draft)])

    def _check(self) -> None:
        is_unsuited = self.suffixes and self.path.suffix.lower() not in self.suffixes
        if is_unsuited and not self.gate.is_input(self.path):
            raise CloudregError(
                f"{self.path}: the suffix of {self.purpose} must be {' or '.join(self.suffixes)}"
            )
        self.gate.check(self.path, self.purpose, self._is_own)

    def _is_own(self, path: Path) -> bool:
        if self.kind:
            return has_format(path, self.kind)
        return is_noted(path, self.purpose, self.gate)


def note(path: Path, purpose: str, checksums: Collection[str]) -> None:
    """Write the receipt of a single file."""
    Receipt(path.parent, purpose, path.name).write({path.name: checksums})


def is_noted(path: Path, purpose: str, gate: Gate) -> bool:
    """Whether it is a single file that cloudreg wrote for that purpose."""
    return gate.matches(path, Receipt(path.parent, purpose, path.name).read().get(path.name, ()))


def has_format(path: Path, kind: Mapping[str, Any]) -> bool:
    """Whether the file begins as cloudreg's JSON of that format does."""
    return bool(re.match(rb'\{\s*"format": "%s"' % kind["format"].encode(), start_of(path)))


def start_of(path: Path, size: int = 256) -> bytes:
    """A file's first bytes, or none if it is not there."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(size)


def check_folder(output: Path, folder: Path) -> None:
    """Refuse a folder that cannot be made, or in which the output cannot be written."""
    folder = next(own for own in (folder, *folder.parents) if own.exists())
    if not folder.is_dir():
        raise CloudregError(f"{output}: {folder} is a file, not a folder")
    if not os.access(folder, os.W_OK):
        raise CloudregError(f"{output}: no permission to write in {folder}")
