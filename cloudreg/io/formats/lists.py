"""Point lists as people save them. This module is the format of workbooks and of Leica's GSI."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudreg.io.cloud import Cloud, Detail, Source
from cloudreg.io.directions import not_turned
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from cloudreg.io.text import columns, workbook
from cloudreg.io.text.delimited import DelimitedText, formula_safe
from cloudreg.io.text.moving import moved_rows, moved_sigmas
from cloudreg.io.text.numbers import is_number, value_of
from cloudreg.io.text.point_list import PointList, parse, table_of
from cloudreg_kernels.core.errors import CloudregError

_WRITTEN = (".xlsx", ".csv", ".txt", ".tsv")


def describe(source: Source) -> dict[str, str]:
    listed = _read(source)[1]
    assumed = {"assumed": "; ".join(listed.assumed)} if listed.assumed else {}
    return {"format": "point list", "attributes": ", ".join(["x, y, z", *others(source)])} | assumed


def others(source: Source) -> list[str]:
    return _read(source)[1].layout.others()


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    yield Cloud(_read(source)[1].points)


def converts(source: Source, out: Path) -> bool:
    """Whether this is from one kind of list to another, in which every cell can be kept."""
    if out.suffix.lower() == ".xlsx" and source.path.suffix.lower() not in (
        *_WRITTEN,
        ".gsi",
        ".xyz",
    ):
        raise CloudregError(f"{out}: only a point list can become a workbook")
    return out.suffix.lower() == ".xlsx" or (
        out.suffix.lower() in _WRITTEN and source.path.suffix.lower() in (".xlsx", ".gsi")
    )


def convert(source: Source, out: Path, motion: Motion) -> list[str]:
    try:
        return write_moved(source, out, motion, SystemChoice())
    except CloudregError as error:
        raise CloudregError(f"{source.path}: {error}") from error


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    table, listed = _read(source)
    rows: list[list[str | float | None]] = [[*table.cells(line)] for line in table.lines]
    names = (listed.layout.id, listed.layout.station)
    points = moved_rows(listed.points, listed.lines, motion) / [1, 1, listed.layout.height_unit]
    for line, point in zip(listed.lines, points.tolist()):
        for place, cell in enumerate(table.cells(table.lines[line])):
            if place in listed.layout.coordinates:
                value = point[listed.layout.coordinates.index(place)]
                rows[line][place] = None if np.isnan(value) else value
            elif place not in names and is_number(cell) and (cell[0] != "0" or not cell.isdigit()):
                rows[line][place] = value_of(cell)
    if listed.sigmas is not None:
        cells = listed.sigmas / listed.layout.sigma_factors
        sigmas = moved_sigmas(listed.points, cells, listed.layout, motion)
        for row, axis in np.argwhere(np.isfinite(sigmas)):
            rows[listed.lines[row]][listed.layout.sigmas[axis]] = float(sigmas[row, axis])
    rows = [[*table.header], *rows] if table.header else rows
    if out.suffix.lower() == ".xlsx":
        workbook.write_workbook(out, rows)
    else:
        new = DelimitedText([], "," if out.suffix.lower() == ".csv" else "\t", False)
        texts = (
            [formula_safe(c) if isinstance(c, str) else "" if c is None else repr(c) for c in row]
            for row in rows
        )
        out.write_text("".join(new.line(row) + "\n" for row in texts), encoding="utf-8")
    kept = (
        "only ids and coordinates are carried"
        if table.header
        else "cells are carried, but no formats, formulas or other sheets"
    )
    normals = ["nx", "ny", "nz"] if listed.layout.places("nx", "ny", "nz") else []
    unturned = not_turned([*normals, *listed.layout.unknown], motion)
    return [*listed.assumed, kept, *unturned]


def _read(source: Source) -> tuple[DelimitedText, PointList]:
    table = table_of(source.path)
    return table, parse(table, columns.from_option(source.columns) if source.columns else None)
