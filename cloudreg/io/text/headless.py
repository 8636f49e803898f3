"""The columns of a list or a cloud that has no header, as far as its numbers show them."""

import re
from dataclasses import replace

import numpy as np

from cloudreg.io.text.columns import Columns, from_option
from cloudreg.io.text.numbers import is_number, value_of
from cloudreg_kernels.core.errors import CloudregError

_BYTE = r"([01]?[0-9]?[0-9]|2[0-4][0-9]|25[0-5])(\.0*)?"


def from_rows(rows: list[list[str]]) -> Columns:
    """The columns of a list with no header: x y z, or id x y z and perhaps deviations or codes.

    A description may follow.
    """
    widest = max(map(len, rows))
    leading = {
        next((i for i, c in enumerate(r) if i and c and not is_number(c)), len(r)) for r in rows
    }
    numeric = max(leading) if min(leading) < 4 else min(leading)  # a description may be a number
    table = [[row[i] if i < len(row) else "" for row in rows] for i in range(numeric)]
    while table and not any(table[-1]):
        table.pop()
    whole = [all(re.fullmatch(r"\+?[0-9]*", cell) for cell in column) for column in table]
    worded = not all(map(is_number, table[0])) if table else False

    if len(table) == 3 and not worded:
        if whole[0] and not (whole[1] or whole[2]) and numeric > 3:
            raise _ambiguous("id,x,y with no heights", "x,y,z")
        return _assuming(Columns(None, (0, 1, 2), (), widest), "x,y,z")
    if len(table) < 4:
        raise CloudregError(
            "without a header the columns must be x,y,z or id,x,y,z; or use --columns"
        )
    if not (worded or whole[0]) or (not worded and len(table) > 4 and whole[1]):
        raise _ambiguous("id,x,y,z", "x,y,z" if not whole[0] else "station,id,x,y,z")
    if whole[1] and len(table) == 5 and not whole[4]:
        raise _ambiguous("id,x,y,z,sigma", "station,id,x,y,z")
    plain, extra = Columns(0, (1, 2, 3), (), widest), len(table) - 4
    if all(whole[4:]):
        return _assuming(plain, "id,x,y,z" + ",-" * extra)
    names = {1: "sigma", 2: "sxy,sz", 3: "sx,sy,sz"}.get(extra, "")
    if not names or not _like_deviations(table):
        raise _ambiguous("id,x,y,z and more to skip", "id,x,y,z,sx,sy,sz")
    return _assuming(replace(from_option(f"id,x,y,z,{names}"), width=widest), f"id,x,y,z,{names}")


def of_a_cloud(rows: list[list[str]], suffix: str) -> Columns:
    """The columns of a cloud with no header: x y z come first, unless an id does."""
    first = [row[0] for row in rows]
    counted = all(map(str.isdigit, first)) and len(set(first)) == len(first)
    integers = all(re.fullmatch(r"[+-]?[0-9]+", cell) for row in rows for cell in row[:3])
    if not all(map(is_number, first)) or (counted and not (integers and suffix.startswith(".xyz"))):
        return from_rows(rows)
    if suffix == ".pts":
        return replace(of_a_scan(rows), width=max(map(len, rows)))
    names = ["x", "y", "z", *"-" * (min(map(len, rows)) - 3)]
    for start in range(3, len(names) - 2):
        unit = _are_normals(rows, start)
        if suffix == ".xyzrgb" and start == 3:
            names[3:6] = "red", "green", "blue"
        elif (
            (unit or suffix == ".xyzn")
            and set(names[start : start + 3]) == {"-"}
            and "nx" not in names
        ):
            names[start : start + 3] = "nx", "ny", "nz"
    return _assuming(
        replace(from_option(",".join(names)), width=max(map(len, rows))), ",".join(names)
    )


def of_a_scan(rows: list[list[str]]) -> Columns:
    """The columns of PTS or PTX: x y z, and then any of an intensity, a colour and a normal."""
    width = min(map(len, rows))
    names = ["x", "y", "z", *"-" * (width - 3)]
    for start in (start for start in dict.fromkeys((width - 3, 3, 4)) if 3 <= start <= width - 3):
        if _are_normals(rows, start) or start == 7 == width - 3:
            names[start : start + 3] = "nx", "ny", "nz"
            break
    rest = [place for place, name in enumerate(names) if name == "-"]
    is_byte = [all(re.fullmatch(_BYTE, row[place]) for row in rows) for place in rest]
    roles = {1: "i", 3: "rgb", 4: "irgb"}.get(len(rest), "")
    for place, role in zip(rest, "rgbi" if is_byte == [True, True, True, False] else roles):
        names[place] = role
    return from_option(",".join(names))


def _are_normals(rows: list[list[str]], start: int) -> bool:
    """Whether the three columns from that one hold unit vectors."""
    cells = [row[start : start + 3] for row in rows if all(map(is_number, row[start : start + 3]))]
    triples = np.array([[min(abs(value_of(c)), 9) for c in row] for row in cells]).reshape(-1, 3)
    return bool(len(triples) and np.mean(np.abs(np.linalg.norm(triples, axis=1) - 1) < 0.002) > 0.9)


def _like_deviations(table: list[list[str]]) -> bool:
    values = np.array([[value_of(c) if is_number(c) else np.nan for c in col] for col in table[1:]])
    extent = np.nan_to_num(np.fmax.reduce(values[:3], 1) - np.fmin.reduce(values[:3], 1)).max()
    return not np.any((values[3:] < 0) | (values[3:] > min(0.05 * extent or 1, 1)))


def _ambiguous(one: str, other: str) -> CloudregError:
    return CloudregError(
        f"without a header the columns may be {one} or {other}; "
        "say which with --columns, or add a first line that names them"
    )


def _assuming(layout: Columns, names: str) -> Columns:
    said = f"no header, so the columns are read as {names}"
    return replace(layout, assumed=[said], is_east_first=False)
