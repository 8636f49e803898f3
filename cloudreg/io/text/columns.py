"""Which column of a point list holds what."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from cloudreg.io.cloud import IN_DEGREES
from cloudreg.io.text.numbers import is_number, value_of
from cloudreg.io.units import TYPED
from cloudreg_kernels.core.errors import CloudregError

_NAMES = {
    "station": "station stationid stationname scan model setup standpunkt",
    "id": "id name label point pointid pointname pointno pointnumber pt ptid ptno pid no nr number "
    "target targetid targetname marker punkt punktnummer pnr p",
    "x": "x e east easting xeasting eastingx xcoord xcoordinate rechtswert ost",
    "y": "y n north northing ynorthing northingy ycoord ycoordinate hochwert nord",
    "z": "z h height elev elevation altitude alt zaltitude elevationz zcoord zcoordinate level rl "
    "höhe hoehe ellipsoidalheight ellipsoidheight ellheight orthometricheight",
}
_NAMES |= {
    f"s{axis}": " ".join(
        form.format(letter)
        for letter in letters
        for form in (
            "s{}",
            "sigma{}",
            "std{}",
            "sd{}",
            "stddev{}",
            "\u03c3{}",
            "{}sigma",
            "{}std",
            "accuracy{}",
        )
    )
    for axis, letters in (("x", ("x", "e")), ("y", ("y", "n")), ("z", ("z", "h", "v")))
}
_NAMES["sxy"] = "sxy sigmaxy accuracyhorz horizontalaccuracy accuracyhorizontal"
_NAMES["sz"] += " accuracyvert verticalaccuracy accuracyvertical"
_NAMES["sigma"] = "sigma std sd stddev"
_CARRIED = {
    "nx": "nx normalx",
    "ny": "ny normaly",
    "nz": "nz normalz",
    "red": "red r",
    "green": "green g",
    "blue": "blue b",
    "intensity": "intensity i scalarintensity",
}
_NAMES |= _CARRIED
_DEGREES = dict.fromkeys(("lon", "long", "lng", "longitude", "xlongitude"), "x")
_DEGREES |= dict.fromkeys(("lat", "latitude", "ylatitude"), "y")
_UNIT = re.compile(r"\s*[\[(](.*?)[\])]|[ _](m|mm|cm|ft)$")
_ROLES = (
    "station, id, x, y, z, sx, sy, sz, sxy, sigma, nx, ny, nz, red, green, blue, intensity, or "
    "- for one to skip"
)


@dataclass(frozen=True)
class Columns:
    id: int | None
    coordinates: tuple[int, ...]
    sigmas: tuple[int, ...]  # for x, y and z; empty where the list has none
    width: int  # the cells that a row may fill
    station: int | None = None
    unit: str = ""  # of the coordinates, where the header says
    sigma_factors: tuple[float, ...] = (1.0, 1.0, 1.0)  # into that unit
    assumed: list[str] = field(default_factory=list)
    carried: dict[str, int] = field(default_factory=dict)  # a cloud's normals, colours, intensity
    height_unit: float = 1.0  # that of z, in the unit of x and y
    unknown: tuple[str, ...] = ()  # the header's names of the columns that have no role

    def others(self) -> list[str]:
        """The columns that a `Cloud` does not hold."""
        named = {self.id: "ids", self.station: "stations"} | dict.fromkeys(
            self.sigmas, "standard deviations"
        )
        rest = (
            place
            for place in range(self.width)
            if place not in (*self.coordinates, *self.carried.values())
        )
        return list(dict.fromkeys(named.get(place, f"column {place + 1}") for place in rest))

    def places(self, *roles: str) -> list[int]:
        return [self.carried[role] for role in roles] if set(roles) <= self.carried.keys() else []


def from_header(cells: list[str], degrees: bool = False) -> Columns | None:
    """The columns that a header names, or None unless it names x, y and z.

    Args:
        degrees: Whether x and y are a longitude and a latitude, which is otherwise refused.
    """
    keys = [re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower())) for cell in cells]
    if degrees and len(_DEGREES.keys() & keys) >= 2:  # a list may hold projected ones as well
        lengths = f"{_NAMES['x']} {_NAMES['y']}".split()
        keys = [_DEGREES.get(key, "" if key in lengths else key) for key in keys]
    found = {
        role: [keys.index(name) for name in names.split() if name in keys]
        for role, names in _NAMES.items()
    }
    if not all(found[axis] for axis in "xyz"):
        if len(_DEGREES.keys() & keys) >= 2 and not degrees:
            raise CloudregError(IN_DEGREES)
        return None
    places = {role: indices[0] for role, indices in found.items() if indices}
    for place in places.values():
        if keys.count(keys[place]) > 1:
            raise CloudregError(f"the header names the column {cells[place]!r} twice")
    if "id" not in places and "station" in places:
        places["id"] = places.pop("station")
    if "id" not in places and 0 not in places.values() and len(cells) == len(places) + 1:
        raise CloudregError(
            f"if the column {cells[0]!r} names the points, call it id or use --columns"
        )
    unknown = tuple(cell for place, cell in enumerate(cells) if place not in places.values())
    return _with_units(replace(_of(places, len(cells)), unknown=unknown), cells, degrees)


def from_option(text: str, degrees: bool = False) -> Columns:
    """The columns that `--columns` names, such as id,y,x,z."""
    names = [name.strip().lower() for name in text.split(",")]
    names = [_DEGREES.get(name, name) for name in names] if degrees else names
    roles = [next((r for r, own in _NAMES.items() if name in own.split()), None) for name in names]
    places = {role: place for place, role in enumerate(roles) if role}
    if len(places) != sum(name != "-" for name in names) or not set("xyz") <= set(places):
        raise CloudregError(
            f"--columns {text}: name x, y and z, and each column once, from {_ROLES}"
        )
    return _of(places, len(names))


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
    names = ["x", "y", "z", *"-" * (min(map(len, rows)) - 3)]
    for start in range(3, len(names) - 2):
        cells = [
            row[start : start + 3] for row in rows if all(map(is_number, row[start : start + 3]))
        ]
        triples = np.array([[min(abs(value_of(c)), 9) for c in row] for row in cells]).reshape(
            -1, 3
        )
        unit = len(triples) and np.mean(np.abs(np.linalg.norm(triples, axis=1) - 1) < 0.002) > 0.9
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
    return replace(layout, assumed=[f"no header, so the columns are read as {names}"])


def _of(places: dict[str, int], width: int) -> Columns:
    sigmas = []
    for roles in (("sx", "sxy", "sigma"), ("sy", "sxy", "sigma"), ("sz", "sigma")):
        sigmas += [places[role] for role in roles if role in places][:1]
    if len(sigmas) in (1, 2):
        raise CloudregError("standard deviations need all three columns: sx, sy and sz")
    coordinates = tuple(places[axis] for axis in "xyz")
    carried = {role: place for role, place in places.items() if role in _CARRIED}
    return Columns(
        places.get("id"), coordinates, tuple(sigmas), width, places.get("station"), carried=carried
    )


def _with_units(layout: Columns, cells: list[str], degrees: bool) -> Columns:
    def unit(place: int) -> str:
        found = _UNIT.search(cells[place].lower())
        name = re.sub(r"\W", "", found[1] or found[2] or "") if found else ""
        return re.sub(r"^met(er|re)s?$", "m", name.replace("feet", "ft").replace("ftus", "usft"))

    own = {unit(place) for place in layout.coordinates} - {""}
    if not degrees and (own & {"deg", "degree", "degrees"} or "°" in cells[layout.coordinates[0]]):
        raise CloudregError(IN_DEGREES)
    x, y, z = (name if (name := unit(place)) in TYPED else "" for place in layout.coordinates)
    if x and y and x != y:
        raise CloudregError(f"the coordinates are in different units: {x} and {y}")
    name = x or y or z
    metres = TYPED[name or "m"]
    usual = metres, metres, TYPED.get(z, metres)
    factors = tuple(
        TYPED.get(unit(place), own) / metres for place, own in zip(layout.sigmas, usual)
    )
    guessed = not name and any(factor != 1 for factor in factors)
    assumed = (
        ["the standard deviations have a unit, so the coordinates are taken as metres"]
        if guessed
        else []
    )
    if (height := TYPED.get(z, metres) / metres) != 1:
        assumed.append(f"its heights are in {z} and its plan in {name}, so they are read in {name}")
    factors = factors or (1.0,) * 3
    return replace(layout, unit=name, sigma_factors=factors, assumed=assumed, height_unit=height)
