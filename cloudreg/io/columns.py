"""Which column of a point list holds what."""

import re
from dataclasses import dataclass

from cloudreg.io.text import is_number
from cloudreg_kernels.errors import CloudregError

_NAMES = {
    "id": "id name label point pointid pointname pointno pt ptid no nr number target targetid",
    "x": "x e east easting xeasting",
    "y": "y n north northing ynorthing",
    "z": "z h height elev elevation altitude zaltitude",
    "sx": "sx sigmax stdx sdx",
    "sy": "sy sigmay stdy sdy",
    "sz": "sz sigmaz stdz sdz",
}
_UNIT = re.compile(r"[\[(].*?[\])]")


@dataclass(frozen=True)
class Columns:
    id: int | None
    coordinates: tuple[int, ...]
    sigmas: tuple[int, ...]  # empty where the list has none
    width: int  # the cells that a row may fill
    named: bool  # by a header; otherwise they are taken in the file's order


def from_header(cells: list[str]) -> Columns | None:
    """None unless the cells name x, y and z."""
    keys = [re.sub(r"[\W_]", "", _UNIT.sub("", cell).lower()) for cell in cells]
    found = {
        role: [keys.index(name) for name in names.split() if name in keys]
        for role, names in _NAMES.items()
    }
    if not all(found[axis] for axis in "xyz"):
        return None
    places = {role: indices[0] for role, indices in found.items() if indices}
    for place in places.values():
        if keys.count(keys[place]) > 1:
            raise CloudregError(f"the header names the column {cells[place]!r} twice")
    sigmas = tuple(places[role] for role in ("sx", "sy", "sz") if role in places)
    if len(sigmas) in (1, 2):
        raise CloudregError("standard deviations need all three columns: sx, sy and sz")
    if "id" not in places and 0 not in places.values() and len(cells) == len(places) + 1:
        raise CloudregError(f"if the column {cells[0]!r} names the points, call it id")
    return Columns(places.get("id"), tuple(places[a] for a in "xyz"), sigmas, len(cells), True)


def from_rows(rows: list[list[str]]) -> Columns:
    """Without a header: x y z, or id x y z. Either may be followed by a description."""
    fullest = [*max(rows, key=lambda row: sum(map(is_number, row)))]
    while fullest and not is_number(fullest[-1]):
        fullest.pop()
    widest = max(map(len, rows))
    if len(fullest) == 3 and is_number(fullest[0]):
        return Columns(None, (0, 1, 2), (), widest, False)
    decimals = all(is_number(row[0]) and not row[0].isdigit() for row in rows)
    if len(fullest) == 4 and not decimals:
        return Columns(0, (1, 2, 3), (), widest, False)
    raise CloudregError(
        "without a header the columns must be x,y,z or id,x,y,z; "
        "add a first line that names them, such as id,x,y,z,sx,sy,sz"
    )
