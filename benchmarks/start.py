"""The command line's start, beside a bare import of JAX."""

import subprocess
import sys
from argparse import Namespace
from functools import partial

from benchmarks.tables import table
from cloudreg.timing.timing import alternate

COMMANDS = {"`cloudreg --help`": ("-m", "cloudreg", "--help"), "`import jax`": ("-c", "import jax")}


def run(options: Namespace) -> None:
    start = partial(subprocess.run, check=True, capture_output=True)
    calls = {name: partial(start, [sys.executable, *words]) for name, words in COMMANDS.items()}
    ours, theirs = (timing.seconds for timing in alternate(calls, options.repeats).values())
    row = [f"{ours:.2f} s", f"{theirs:.2f} s", f"**{theirs / ours:.1f}**"]
    table("start: a process of its own", [*COMMANDS, "Ratio"], [row])
