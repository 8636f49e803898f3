"""Wavefront OBJ. Open3D would round it to float32 and drop its groups, so its lines are edited."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Source
from cloudreg.io.faces import NO_FACE, fans
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from cloudreg.io.text import columns
from cloudreg.io.text.delimited import DelimitedText, bounded_lines
from cloudreg.io.text.runs import RUN_LINES, Run
from cloudreg_kernels.core.errors import CloudregError

_PLAIN, _COLORED = columns.from_option("-,x,y,z"), columns.from_option("-,x,y,z,r,g,b")


def describe(source: Source) -> dict[str, str]:
    return {"format": "OBJ mesh"}


def others(source: Source) -> list[str]:
    return ["faces, their normals and their materials"]


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    found = False
    for start, lines in _blocks(source.path):
        if (run := _run(start, lines, "v")).lines:
            found = True
            yield run.cloud(detail, full_color=1)
    if not found:
        raise CloudregError("it is not an OBJ file: it has no vertex")


def triangles(source: Source) -> np.ndarray:
    def polygons() -> Iterator[list[int]]:
        count = 0  # a negative number counts back from the latest vertex
        for start, lines in _blocks(source.path):
            for number, line in enumerate(lines, start + 1):
                key, *words = line.split("#")[0].split() or [""]
                count += key == "v"
                try:
                    corners = [int(np.int32(word.split("/")[0])) for word in words if key == "f"]
                except (ValueError, OverflowError):
                    raise CloudregError(f"line {number}: {NO_FACE}") from None
                yield [k - 1 if k >= 0 else count + k for k in corners]

    return fans(polygons())


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    notes = []
    with out.open("w", encoding="utf-8", errors="surrogateescape", newline="") as sink:
        for start, lines in _blocks(source.path):
            for key in ("v", "vn"):
                run = _run(start, lines, key)
                values = run.values(_PLAIN.coordinates)
                values = (
                    motion.points(values) if key == "v" else motion.vectors(values * np.nan, values)
                )
                for number, line in zip(run.numbers, run.replaced(_PLAIN.coordinates, values)):
                    lines[number - start] = line
                if key == "vn" and run.lines and motion.bend is not None:
                    notes = ["its normals belong to no place, and turn as the map's centre does"]
            sink.writelines(lines)
    return notes


def _blocks(path: Path) -> Iterator[tuple[int, list[str]]]:
    with path.open(encoding="utf-8-sig", errors="surrogateescape", newline="") as stream:
        every, start = bounded_lines(stream), 0
        while lines := [*itertools.islice(every, RUN_LINES)]:
            yield start, lines
            start += len(lines)


def _run(start: int, lines: list[str], key: str) -> Run:
    numbers = [n for n, line in enumerate(lines, start) if line.split(None, 1)[:1] == [key]]
    own = [lines[n - start] for n in numbers]
    colored = own and all(len(line.split()) == 7 for line in own)
    return Run(own, numbers, DelimitedText([], " ", False), _COLORED if colored else _PLAIN)
