"""One E57 with a scan for each station, in its scanner's frame and with its pose."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cloudreg.io import converting
from cloudreg.io.converting import Part, Sieve
from cloudreg.io.formats.e57 import moving
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice, in_metres_note


def write(
    out: Path,
    parts: Sequence[Part],
    choice: SystemChoice,
    progress: Callable[[str, int, int], None],
) -> list[str]:
    """An E57's scan is copied whole, with its grid and images. Another is first made into one."""
    metres = choice.metres or (choice.system and choice.system.metres) or 1.0
    notes = in_metres_note(metres)

    def scans(folder: Path) -> Iterator[tuple[str, Path, int, Motion]]:
        for done, part in enumerate(parts):
            progress("writing", done, len(parts))
            if part.source.path.suffix.lower() == ".e57":
                yield part.name, part.source.path, part.source.scan or 0, part.motion.scaled(metres)
                continue
            said = converting.write(own := folder / "one.e57", [part], choice, False, sieve=Sieve())
            notes.extend(note for note in said if note.startswith("not "))
            yield part.name, own, 0, Motion.of(np.eye(4))

    with TemporaryDirectory(prefix=".", dir=out.parent) as folder:
        system = choice.system.in_metres.wkt if choice.system else ""
        notes += moving.gather(out, scans(Path(folder)), system)
    return list(dict.fromkeys(notes))
