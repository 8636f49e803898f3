"""The `cloudreg` program."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from typing import Annotated

import typer

from cloudreg.batch import cards
from cloudreg.cli.cache import keep_compiled_kernels
from cloudreg.cli.commands import (
    adjust,
    apply,
    bench,
    demo,
    export,
    fit,
    info,
    register,
    simulate,
    targets,
    view,
)
from cloudreg.cli.console import BAD_INPUT, say, warn
from cloudreg.version import __version__
from cloudreg_kernels.core.errors import CloudregError

app = typer.Typer(
    help="Register laser-scanner stations, and fit transforms to control points.",
    epilog="Exit status: 0 done; 2 bad input; 3 it ran, but the result must not be trusted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"cloudreg {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Typer reads the program's own options from this signature."""


for command in (
    register.register,
    export.export,
    targets.targets,
    fit.fit,
    adjust.adjust,
    apply.apply,
    simulate.simulate,
    bench.bench,
    info.info,
    view.view,
    demo.demo,
):
    app.command()(command)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot spell
    if threading.current_thread() is threading.main_thread():  # a kill then clears drafts away
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    keep_compiled_kernels()
    cards.share()
    # JAX would note the call stack of each operation that it traces, which nobody here reads.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # on a full card, XLA logs 40,000 lines
    gc.set_threshold(100_000, 20, 100)  # imports and tracing make millions of lasting objects
    atexit.register(gc.freeze)  # which need not be searched for cycles on the way out
    try:
        app(prog_name="cloudreg")
    except CloudregError as error:
        warn(f"error: {error}")
        sys.exit(BAD_INPUT)
    except (RuntimeError, ValueError) as error:
        if not cards.is_full(error):
            raise
        warn(f"error: {cards.FULL}")
        sys.exit(1)
    except MemoryError:
        warn("error: there is not enough memory; close other programs, or take fewer stations")
        sys.exit(1)
