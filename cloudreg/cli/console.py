"""Results to standard output, everything else to standard error. Users' text stays text."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from cloudreg.io.names import printable

if TYPE_CHECKING:
    from cloudreg.report.document import Document

BAD_INPUT, NOT_TRUSTED = 2, 3
_QUIET_SECONDS = 10


def say(text: str = "") -> None:
    print(printable(text))


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


def table(rows: Iterable[Sequence[str]], names: int = 99) -> None:
    """Print aligned columns, never wrapped or cut.

    Those after the first `names` are right-aligned.
    """
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells)]
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths)]
        padded = [g + c if i >= names else c + g for i, (c, g) in enumerate(zip(row, gaps))]
        print("  ".join(padded).rstrip())


def show(document: "Document") -> None:
    """Print a report without its pictures."""
    from cloudreg.io.text.table import Table

    for line in (f"{document.headline}.", *document.summary):
        say(line)
    for part in document.parts:
        if isinstance(part, Table):
            say()
            say(part.title)
            table(part.rows, part.names)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A callback for a stage, its items done and its total.

    A terminal gets a bar, and a log lines.
    """
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        yield _now_and_then()
        return
    columns = bars.TextColumn("{task.description}"), bars.BarColumn(), bars.MofNCompleteColumn()
    with bars.Progress(bars.SpinnerColumn(), *columns, console=console, transient=True) as display:
        task = display.add_task("starting", total=None)
        yield lambda stage, done, total: display.update(
            task, description=stage, completed=done, total=total
        )


def _now_and_then() -> Callable[[str, int, int], None]:
    last = time.monotonic()

    def log(stage: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            warn(f"{stage}: {done} of {total}")

    return log
