"""The simulated offices beside a plain reading of their files, and where their time goes."""

import importlib
import itertools
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import laspy

from benchmarks import reference
from benchmarks.buildings import registered
from benchmarks.tables import table
from cloudreg import workflows
from cloudreg.batch import traces
from cloudreg.io import formats
from cloudreg.registration import work
from cloudreg.timing.timing import alternate, timed
from cloudreg.workflows.registering import command


def shares(survey: Callable[[], Any]) -> list[str]:
    """The seconds of each part, with one job at a time so that they add up."""
    spent: Counter[str] = Counter()

    def counted(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        result, seconds = timed(lambda: jax.block_until_ready(function(*arguments)))
        spent[name] += seconds
        return result

    def chunks(*arguments: Any, read: Any = formats.chunks) -> Iterator[Any]:
        return iter(partial(counted, "decoding", next, read(*arguments), None), None)

    with (
        patch.object(work, "cores", lambda: 1),
        patch.object(traces, "call", partial(counted, "kernels", traces.call)),
        patch.object(formats, "chunks", chunks),
        patch.object(command, "saved", partial(counted, "report", command.saved)),
    ):
        rest = timed(survey)[1] - spent["decoding"] - spent["report"]
    parts = spent["decoding"], spent["report"], spent["kernels"], rest - spent["kernels"]
    return [*(f"{x:.1f} s" for x in parts), f"**{spent['kernels'] / rest:.0%}**"]


def run(options: Namespace) -> None:
    if not reference.load(options, "reading"):
        return
    jobs = importlib.import_module("jobs")
    with reference.job("offices", options.seed) as scans:
        files, folders = sorted(scans.glob("*.laz")), (scans / f"out{k}" for k in itertools.count())

        def in_python() -> Path:
            workflows.register(files, output=(out := next(folders)), poses_only=True)
            return out

        def by_command(cache: Path) -> Path:
            with patch.dict(os.environ, XDG_CACHE_HOME=str(cache)):
                registered(scans, out := next(folders))
            return out

        calls = {
            "`laspy.read`": lambda: sum(len(laspy.read(path)) for path in files),
            "`register`, from Python": in_python,
            "The command, with its start": partial(by_command, scans / "cache"),
        }
        timings = alternate(calls, options.repeats)
        read, *ours = timings.values()
        rows = [(name, x.seconds, x.result) for name, x in list(timings.items())[1:]]
        rows.append(("The command, with an empty cache", ours[1].first, ours[1].result))
        judged = (jobs.judge(scans, out / "poses.json").values() for *_, out in rows)
        lines = [
            [name, f"{seconds:.1f} s", f"**{seconds / read.seconds:.1f}**", *map(str, figures)]
            for (name, seconds, _), figures in zip(rows, judged)
        ]
        header = ["", "Time", "Reads", "Right", "Wrong", "Left out", "Largest error, mm"]
        table(f"the offices, which laspy reads in {read.seconds:.1f} s", header, lines)
        header = ["Decoding", "Report and store", "Kernels", "Host", "Kernels, of those two"]
        table("where that time goes", header, [shares(in_python)])
