"""The release's number, which the build reads from here, and what tells one source from another."""

import hashlib
import threading
from functools import cache
from pathlib import Path

__version__ = "0.2.0"

_reading = threading.Lock()  # or each thread of a survey would read the files, all at once


def source_digest(module_file: str) -> str:
    """A digest of all the Python files in the folder of that one, and below it."""
    with _reading:
        return _digest(module_file)


@cache
def _digest(module_file: str) -> str:
    total = hashlib.sha256()
    for path in sorted(Path(module_file).parent.rglob("*.py")):
        total.update(path.read_bytes())
    return total.hexdigest()
