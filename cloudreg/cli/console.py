"""Results to standard output, everything else to standard error. Users' text stays text."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

BAD_INPUT, NOT_TRUSTED = 2, 3


def say(text: str = "") -> None:
    print(_printable(text))


def warn(text: str) -> None:
    print(_printable(text), file=sys.stderr)


def table(rows: Iterable[Sequence[str]], numbers: bool = False) -> None:
    """Aligned columns, never wrapped or cut; with `numbers`, all but the first stand right."""
    from rich.cells import cell_len

    cells = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells)]
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths)]
        padded = [g + c if numbers and i else c + g for i, (c, g) in enumerate(zip(row, gaps))]
        print("  ".join(padded).rstrip())


@contextmanager
def working(what: str) -> Iterator[None]:
    """A spinner, where standard error is a terminal."""
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with console.status(Text(_printable(what))):
        yield


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
