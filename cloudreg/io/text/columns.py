"""Which column of a point list holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cloudreg.io.cloud import IN_DEGREES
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
_UNIT = re.compile(r"\s*[\[(](.*?)[\])]|[ _](m|mm|cm|ft|usft|ftus|ift|sft)$")
_SPELLINGS = {
    "m": "met(er|re)s?",
    "usft": "(us|ussurvey|survey|s)f(ee|oo)?t|f(ee|oo)?t(us|ussurvey|survey)",
    "ift": "(i|int|intl|international)f(ee|oo)?t|f(ee|oo)?t(i|int|intl|international)",
    "ft": "f(ee|oo)t",
    "deg": "degrees?",
}
_IN_WORDS = {"x": "the easting", "y": "the northing", "z": "the height"}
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
    # As the header gives them for x, y, z and the deviations. "ft" does not say which foot.
    units: tuple[str, ...] = ("",) * 6
    on_units: Sequence[str] = ()  # those of `assumed` that are about them
    is_east_first: bool = False  # whether the names say so; in many countries x is the northing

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
    keys = _keys(cells)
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
    is_east_first = degrees and len(_DEGREES.keys() & _keys(cells)) >= 2
    is_east_first |= keys[places["x"]] not in ("x", "xcoord", "xcoordinate")
    layout = replace(_of(places, len(cells)), unknown=unknown, is_east_first=is_east_first)
    return _with_units(layout, cells, degrees)


def lacking(cells: list[str]) -> tuple[str, bool] | None:
    """If a header names only some coordinates: words for that, and whether it names all else."""
    roles = [_role(key) for key in _keys(cells) if key]
    missing = [axis for axis in "xyz" if axis not in roles]
    if len(missing) not in (1, 2) or sum(map(bool, roles)) < 2:
        return None
    names = " or ".join(f"{axis} ({_IN_WORDS[axis]})" for axis in missing)
    return f"the header has no column for {names}; add it, or use --columns", all(roles) and all(
        cells
    )


def _keys(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower())) for cell in cells]


def _role(key: str) -> str | None:
    return next((role for role, own in _NAMES.items() if key in own.split()), None)


def from_option(text: str, degrees: bool = False) -> Columns:
    """The columns that `--columns` names, such as id,y,x,z."""
    names = [name.strip().lower() for name in text.split(",")]
    names = [_DEGREES.get(name, name) for name in names] if degrees else names
    roles = [*map(_role, names)]
    places = {role: place for place, role in enumerate(roles) if role}
    if len(places) != sum(name != "-" for name in names) or not set("xyz") <= set(places):
        raise CloudregError(
            f"--columns {text}: name x, y and z, and each column once, from {_ROLES}"
        )
    return replace(_of(places, len(names)), is_east_first=True)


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
    def spelled(place: int) -> str:
        found = _UNIT.search(cells[place].lower().replace("°", "deg"))
        name = re.sub(r"[\W_]", "", found[1] or found[2] or "") if found else ""
        return next((own for own, forms in _SPELLINGS.items() if re.fullmatch(forms, name)), name)

    def unit(place: int) -> str:
        return "ft" if spelled(place) == "ift" else spelled(place)

    own = {unit(place) for place in layout.coordinates} - {""}
    if not degrees and ("deg" in own or "°" in cells[layout.coordinates[0]]):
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
    units = (*map(spelled, layout.coordinates + layout.sigmas), "", "", "")[:6]
    return replace(
        layout,
        unit=name,
        sigma_factors=factors,
        assumed=assumed,
        height_unit=height,
        units=units,
        on_units=assumed,
    )
