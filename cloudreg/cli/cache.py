"""Compiled kernels, kept between runs of the program."""

import contextlib
import os
import sys
from pathlib import Path

import platformdirs

_MOST_BYTES = 256 << 20


def keep_compiled_kernels() -> None:
    """Give JAX a private cache folder, unless the user has chosen one.

    Call it before importing JAX.

    Whoever can write to that folder can run code as the user, so a shared one is never used.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # no home, or one that is read-only
        folder = platformdirs.user_cache_path("cloudreg", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder) and os.access(folder, os.W_OK):
            _trim(folder)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _is_private(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    facts = folder.lstat()
    return not folder.is_symlink() and facts.st_uid == os.getuid() and not facts.st_mode & 0o077


def _trim(folder: Path) -> None:
    """Delete the oldest kernels beyond the size limit.

    Each release of JAX leaves its own behind.
    """
    total = 0
    for entry in sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()
