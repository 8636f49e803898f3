"""Work that is kept between runs, in a folder of `.npz` files.

Each result is filed under a digest of all that it was computed from, the program's own source
included. So whatever changes is simply not found. ZIP's checksums tell a damaged file.
"""

import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import cloudreg_kernels
from cloudreg import version
from cloudreg.io import files
from cloudreg.io.saved.archive import Flat, Zeros, digest
from cloudreg.version import __version__, source_digest
from cloudreg_kernels.core.errors import CloudregError

Result = TypeVar("Result")

_SMALL = "small"  # the file of all the results that have no large array
_WORK = re.compile(rf"(\.?[0-9a-f]{{32}}(\.part)?|{_SMALL})\.(npz|zip)")  # of any release
_DAMAGE = (
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    MemoryError,
    OverflowError,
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
        small = self._read(_SMALL)
        self._small = small.tree if small and isinstance(small.tree, dict) else {}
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
        if flat := Flat(self._small[key]) if key in self._small else self._read(key):
            try:
                result = flat.value(self._types, self._zeros)
            except _DAMAGE:
                self._is_damaged = True
            else:
                self._found.add(key)
                return [result]
        return []

    def save(self) -> list[str]:
        """Keep what this run used, and delete the rest. Returns notes for the user."""
        notes = [f"{self._folder}: was damaged, so that work was done again"] * self._is_damaged
        small = {key: self._small[key] for key in self._found & self._small.keys()}
        try:
            for key, result in self._new.items():
                if (flat := Flat.of(result())).arrays:
                    self._write(key, flat)
                else:
                    small[key] = flat.tree
            self._write(_SMALL, Flat(small))
            used = (self._found | self._new.keys()) - small.keys()
            names = {f"{name}.npz" for name in (*used, _SMALL)}
            for path in self._folder.iterdir():
                if _WORK.fullmatch(path.name) and path.name not in names:
                    path.unlink()
        except (CloudregError, OSError) as error:
            notes.append(f"the work is not kept for the next run: {error}")
        return notes

    def _read(self, name: str) -> Flat | None:
        try:
            with (self._folder / f"{name}.npz").open("rb") as stream:
                return Flat.load(stream)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except _DAMAGE:
            self._is_damaged = True
            return None

    def _write(self, name: str, flat: Flat) -> None:
        with files.staged(self._folder / f"{name}.npz") as draft, draft.open("wb") as stream:
            flat.save(stream)


def _key(inputs: Any) -> str:
    source = [source_digest(file) for file in (version.__file__, cloudreg_kernels.__file__)]
    device = str(jax.config.jax_default_device)  # type: ignore[attr-defined]
    libraries = jax.__version__, np.__version__, jax.default_backend(), device
    return digest([__version__, source, libraries, inputs])
