"""`cloudreg apply` on large LAS and LAZ files, beside a plain chunked copy with laspy."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import laspy
import numpy as np

from benchmarks.processes import COMMAND, measured
from benchmarks.tables import table
from cloudreg.timing.timing import alternate

MILLIONS, CHUNK = (5, 50), 1_000_000
MATRIX = "0.8 -0.6 0 500000\n0.6 0.8 0 5400000\n0 0 1 300\n0 0 0 1"
COPY = f"""
import sys, laspy
with laspy.open(sys.argv[1]) as old, laspy.open(sys.argv[2], "w", header=old.header) as new:
    for chunk in old.chunk_iterator({CHUNK}):
        new.write_points(chunk)
"""


def write(path: Path, millions: int) -> None:
    """Lines over rough ground, with times, intensities and colours."""
    rng, header = np.random.default_rng(0), laspy.LasHeader(point_format=3)
    header.scales = np.full(3, 0.001)
    with laspy.open(path, "w", header=header) as writer:
        for first in range(0, millions * CHUNK, CHUNK):
            rows, number = (
                laspy.PackedPointRecord.zeros(CHUNK, header.point_format),
                first + np.arange(CHUNK),
            )
            noise = rng.integers(0, 30, (4, CHUNK))
            rows["X"], rows["Y"], rows["Z"] = (
                number % 5000 * 40 + noise[0],
                number // 5000 * 40 + noise[1],
                noise[2],
            )
            rows["gps_time"], rows["intensity"], rows["red"] = (
                number * 1e-5,
                noise[3],
                noise[3] * 256,
            )
            writer.write_points(rows)


def megabytes(code: str, *arguments: Path | str) -> float:
    Path(arguments[-1]).unlink(missing_ok=True)
    return measured(code, *arguments).gigabytes * 1000


def rows(folder: Path, repeats: int) -> Iterator[list[str]]:
    (matrix := folder / "matrix.txt").write_text(MATRIX)
    for suffix in (".las", ".laz"):
        for millions in MILLIONS:
            write(path := folder / f"in{suffix}", millions)
            out = folder / f"out{suffix}"
            calls = {
                "copy": partial(megabytes, COPY, path, out),
                "ours": partial(megabytes, COMMAND, "apply", matrix, path, out),
            }
            theirs, ours = alternate(calls, repeats).values()
            times = (
                f"{theirs.seconds:.1f} s",
                f"{ours.seconds:.1f} s",
                f"**{ours.seconds / theirs.seconds:.2f}**",
            )
            yield [suffix[1:].upper(), f"{millions} million", *times, f"{ours.result:.0f} MB"]
            for used in (path, out):
                used.unlink()


def run(options: Namespace) -> None:
    header = ["Format", "Points", "Plain copy", "Ours", "Ours over the copy", "Peak memory"]
    with tempfile.TemporaryDirectory() as folder:
        table("apply", header, rows(Path(folder), options.repeats))
