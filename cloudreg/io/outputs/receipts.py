"""What cloudreg wrote, and for what purpose, noted in a hidden folder beside it.

A file is known by its SHA-256, so one that was changed since then is the user's.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cloudreg.io import files

FOLDER = ".cloudreg"
Written = dict[str, set[str]]  # by a file's name in the folder, the checksums that it may have


@dataclass(frozen=True)
class Receipt:
    folder: Path
    purpose: str
    name: str = ""  # of the file, if it is for a single one

    @property
    def path(self) -> Path:
        key = hashlib.sha256(json.dumps([self.purpose, self.name]).encode()).hexdigest()
        return self.folder / FOLDER / f"written-{key[:16]}.json"

    def read(self) -> Written:
        entries = read_note(self.path).items()
        return {name: set(map(str, own)) for name, own in entries if isinstance(own, list)}

    def write(self, written: Mapping[str, Collection[str]]) -> None:
        write_note(self.path, {name: sorted(own) for name, own in written.items()})


def joined(*parts: Mapping[str, Collection[str]]) -> Written:
    every: Written = {}
    for part in parts:
        for name, checksums in part.items():
            every.setdefault(name, set()).update(checksums)
    return every


def read_note(path: Path) -> dict[str, Any]:
    """A JSON object of that folder. One that is missing or damaged says nothing."""
    try:
        saved = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return saved if isinstance(saved, dict) else {}


def write_note(path: Path, entries: Mapping[str, Any]) -> None:
    with files.staged(path) as draft:
        draft.write_text(json.dumps(entries, indent=1), encoding="ascii")
