"""Work that is kept between runs, in a folder of ZIP files.

Each result is filed under a digest of all that it was computed from, the program's own source
included. So whatever changes is simply not found. ZIP's checksums tell a damaged file.
"""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import cloudreg_kernels
from cloudreg import version
from cloudreg.io import files
from cloudreg.io.saved.encoding import Zeros, decoded, digest, encoded
from cloudreg.version import __version__, source_digest
from cloudreg_kernels.core.errors import CloudregError

Result = TypeVar("Result")
Pieces = Sequence[bytes | memoryview]

_SMALL, _OWN_FILE = "small", 1 << 18  # results of more bytes than this have a file each
_DAMAGE = (
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Store:
    """Reads what earlier runs left in the folder. Nothing is written before `save`.

    Args:
        types: The records that results may hold.
        zeros: Makes their arrays.
    """

    def __init__(self, folder: Path, types: Iterable[type], zeros: Zeros = np.zeros) -> None:
        self._zeros = zeros
        self._folder, self._types = folder, {own.__name__: own for own in types}
        self._is_damaged = False
        self._small = self._read(_SMALL)
        self._found: set[str] = set()
        self._new: dict[str, Callable[[], Any]] = {}

    def remembered(self, inputs: Any, compute: Callable[[], Result]) -> Result:
        """The result that is kept for these inputs, or else a new one."""
        if found := self._recalled(key := _key(inputs)):
            return found[0]
        result = compute()
        self._new[key] = lambda: result
        return result

    def recalled(self, inputs: Any) -> list[Any]:
        """The result that is kept for these inputs, in a list that is empty if there is none."""
        return self._recalled(_key(inputs))

    def keep_later(self, inputs: Any, result: Callable[[], Any]) -> None:
        """Keep a result that is asked for only when it is needed, and so need not be in memory."""
        self._new[_key(inputs)] = result

    def _recalled(self, key: str) -> list[Any]:
        if key in self._new:
            return [self._new[key]()]
        if whole := self._small.get(key) or self._read(key).get(key):
            try:
                result = decoded(whole, self._types, self._zeros)
            except _DAMAGE:
                self._is_damaged = True
            else:
                self._found.add(key)
                return [result]
        return []

    def save(self) -> list[str]:
        """Keep what this run used, and delete the rest. Returns notes for the user."""
        notes = [f"{self._folder}: was damaged, so that work was done again"] * self._is_damaged
        small: dict[str, Pieces] = {k: [self._small[k]] for k in self._found & self._small.keys()}
        try:
            for key, result in self._new.items():
                if sum(map(len, pieces := encoded(result()))) > _OWN_FILE:
                    self._write(key, {key: pieces})
                else:
                    small[key] = pieces
            self._write(_SMALL, small)
            used = (self._found | self._new.keys()) - small.keys()
            for path in self._folder.iterdir():
                if re.fullmatch(r"[0-9a-f]{32}\.zip", path.name) and path.stem not in used:
                    path.unlink()
        except (CloudregError, OSError) as error:
            notes.append(f"the work is not kept for the next run: {error}")
        return notes

    def _read(self, name: str) -> dict[str, bytes]:
        path = self._folder / f"{name}.zip"
        try:
            if not path.is_file():
                return {}
            with zipfile.ZipFile(path) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.filelist):
                    raise ValueError("nothing here is compressed")
                return {member.filename: archive.read(member) for member in archive.filelist}
        except _DAMAGE:
            self._is_damaged = True
            return {}

    def _write(self, name: str, members: Mapping[str, Pieces]) -> None:
        with (
            files.staged([self._folder / f"{name}.zip"]) as (draft,),
            zipfile.ZipFile(draft, "w") as archive,
        ):
            for key, pieces in members.items():
                with archive.open(key, "w") as member:
                    for piece in pieces:
                        member.write(piece)


def _key(inputs: Any) -> str:
    source = [source_digest(module.__file__) for module in (version, cloudreg_kernels)]
    device = str(jax.config.jax_default_device)  # type: ignore[attr-defined]
    libraries = jax.__version__, np.__version__, jax.default_backend(), device
    return digest([__version__, source, libraries, inputs])
