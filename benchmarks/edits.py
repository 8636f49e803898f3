"""A second run, with the lines that the report gives for the stations that were left out."""

import html
import importlib
import json
import re
import shutil
import subprocess
import sys
import tomllib
from argparse import Namespace
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import reference
from benchmarks.tables import table
from cloudreg.io.cloud import move
from cloudreg.timing.timing import timed


def right_lines(scans: Path, page: Path) -> str:
    """Those of the page's joins that the truth bears out, as one who was there would choose."""
    poses = json.loads((scans / "truth.json").read_text())["poses"]
    offered = re.findall(r'"edit">(\[\[join.*?)</pre>', page.read_text(encoding="utf-8"), re.S)

    def is_right(lines: str) -> bool:
        [join] = tomllib.loads(lines)["join"]
        spots = np.swapaxes(join["points"], 0, 1)
        one, other = (move(np.array(poses[name]), x) for name, x in zip(join["stations"], spots))
        return bool(np.abs(one - other).max() < 0.1)

    return "\n".join(filter(is_right, map(html.unescape, offered)))


def row(scans: Path, flags: list[str], repeats: int) -> list[str]:
    out, edits, judge = scans / "out", scans / "edits.toml", importlib.import_module("jobs").judge
    command = [
        sys.executable,
        "-m",
        "cloudreg",
        "register",
        *sorted(scans.glob("*.laz")),
        "-o",
        out,
    ]

    def run(*more: str | Path) -> tuple[float, str]:
        seconds = timed(lambda: subprocess.run([*command, *flags, *more], capture_output=True))[1]
        return seconds, "{}, {}, {}".format(*judge(scans, out / "poses.json").values())

    rounds = []
    for _ in range(1 + repeats):  # the first fills the cache of compiled kernels
        shutil.rmtree(out, ignore_errors=True)
        first = run()
        edits.write_text(right_lines(scans, out / "report.html"), encoding="utf-8")
        rounds.append((first, run("--edits", edits)))
    (_, before), (_, after) = rounds[-1]
    first, second = (median(own[k][0] for own in rounds[1:]) for k in (0, 1))
    written = "Poses and report" if flags else "The moved files too"
    return [written, before, after, f"{first:.1f} s", f"{second:.1f} s", f"{second / first:.2f}"]


def run(options: Namespace) -> None:
    if reference.load(options, "edits"):
        header = [
            "Written",
            "Right, wrong, left out",
            "With the edits",
            "First run",
            "Second",
            "Ratio",
        ]
        with reference.job("empty-offices", options.seed) as scans:
            rows = (row(scans, flags, options.repeats) for flags in (["--poses-only"], []))
            table("edits", header, rows)
