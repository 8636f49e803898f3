"""The file of `--edits`: a surveyor's corrections to a registration, in TOML."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from cloudreg.io.names import listing
from cloudreg.io.text.settings import read_toml
from cloudreg.io.units import Unit, typed_length
from cloudreg_kernels.core.errors import CloudregError

_MOST_SPOTS = 100
_KEYS = {
    "forbid": ("stations",),
    "near": ("stations",),
    "join": ("stations", "points"),
    "drop": ("station", "target"),
    "name": ("target", "id"),
    "setup": ("station", "over", "height"),
}


class SpotJoin(NamedTuple):
    stations: tuple[int, int]
    # Each (2, n, 3): the spots in the first station and in the second. Two spots in two stations
    # can be read by rows or by columns.
    readings: list[np.ndarray]


class SetUp(NamedTuple):
    station: int
    over: str  # a control point's id
    height: float | str  # of the scanner, as typed


@dataclass(frozen=True)
class Edits:
    """Stations are given by their numbers."""

    forbidden: list[tuple[int, int]] = field(default_factory=list)
    joins: list[SpotJoin] = field(default_factory=list)
    near: list[tuple[int, int]] = field(default_factory=list)
    dropped: list[tuple[int, str]] = field(default_factory=list)  # a station and a target's id
    named: dict[str, str] = field(default_factory=dict)  # the target of each control point, by ids
    setups: list[SetUp] = field(default_factory=list)

    @property
    def of_control(self) -> "Edits":
        """Those that say where the control is, and correct nothing."""
        return Edits(named=self.named, setups=self.setups)


def read_edits(path: Path, names: Sequence[str], files: Sequence[Path]) -> Edits:
    """Read and check the edits for the stations of these names and files."""
    edits = Edits()
    for kind, entries in read_toml(path, "file of edits").items():
        if kind not in _KEYS:
            raise CloudregError(
                f"{path}: has the unknown key {kind!r:.80}; an edit begins with [[forbid]], "
                "[[near]], [[join]], [[drop]], [[name]] or [[setup]]"
            )
        for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
            try:
                _add(edits, kind, entry, names, files)
            except CloudregError as error:
                raise CloudregError(f"{path}: {kind} {number} {error}") from None
    for join in edits.joins:
        if {*join.stations} in map(set, edits.forbidden):
            both = " and ".join(names[node] for node in join.stations)
            raise CloudregError(f"{path}: both joins and forbids {both}")
    if both_ways := edits.named.keys() & {own.over for own in edits.setups}:
        raise CloudregError(f"{path}: has {min(both_ways)} both as a target and under a station")
    return edits


def join_lines(stations: Sequence[str], spots: np.ndarray, digits: int) -> str:
    """The edit that joins two stations by these spots (2, n, 3)."""
    rows = (
        ", ".join("[" + ", ".join(f"{x:z.{digits}f}" for x in point) + "]" for point in spot)
        for spot in spots.swapaxes(0, 1)
    )
    lines = ["[[join]]", f"stations = [{', '.join(map(_quoted, stations))}]", "points = ["]
    return "\n".join([*lines, *(f"  [{row}]," for row in rows), "]"])


def forbid_lines(stations: Sequence[str]) -> str:
    return f"[[forbid]]\nstations = [{', '.join(map(_quoted, stations))}]"


def drop_lines(station: str, target: str) -> str:
    return f"[[drop]]\nstation = {_quoted(station)}\ntarget = {_quoted(target)}"


def _quoted(text: str) -> str:
    plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return '"' + "".join(plain).replace("\\U00000022", '\\"') + '"'


def _add(edits: Edits, kind: str, entry: Any, names: Sequence[str], files: Sequence[Path]) -> None:
    composed = [normalize("NFC", name) for name in names]  # macOS stores an umlaut as two marks

    def station(name: Any) -> int:
        if (typed := normalize("NFC", str(name))) in composed:
            return composed.index(typed)
        by_file = [node for node, file in enumerate(files) if name in (file.name, str(file))]
        if len(by_file) != 1:
            raise CloudregError(
                f"names the unknown station {name!r:.80}; there are {listing(names)}"
            )
        return by_file[0]

    wanted = f"{', '.join(_KEYS[kind][:-1])} and {_KEYS[kind][-1]}".removeprefix(" and ")
    if isinstance(entry, dict) and (unknown := entry.keys() - _KEYS[kind]):
        raise CloudregError(f"has the unknown key {min(unknown)!r:.80}; it takes {wanted}")
    if not isinstance(entry, dict) or len(entry) < len(_KEYS[kind]):
        raise CloudregError(f"needs {wanted}, on the lines after [[{kind}]]")
    if kind == "drop":
        edits.dropped.append((station(entry["station"]), str(entry["target"])))
        return
    if kind == "name":
        point, target = str(entry["id"]), str(entry["target"])
        if point in edits.named or target in edits.named.values():
            raise CloudregError(f"names {point if point in edits.named else target} a second time")
        edits.named[point] = target
        return
    if kind == "setup":
        typed_length("has a height that", entry["height"], Unit())
        if (node := station(entry["station"])) in [own.station for own in edits.setups]:
            raise CloudregError(f"sets {names[node]} up a second time")
        edits.setups.append(SetUp(node, str(entry["over"]), entry["height"]))
        return
    ends = [*map(station, entry["stations"])] if isinstance(entry["stations"], list) else []
    if len(ends) != 2 or ends[0] == ends[1]:
        raise CloudregError('needs two different stations, as ["s3", "s4"]')
    if kind == "join":
        edits.joins.append(SpotJoin((ends[0], ends[1]), _readings(entry["points"])))
    else:
        (edits.near if kind == "near" else edits.forbidden).append((ends[0], ends[1]))


def _readings(given: Any) -> list[np.ndarray]:
    try:
        points = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        points = np.empty(0)
    ways = [points.swapaxes(0, 1), points] if points.ndim == 3 and points.shape[2] == 3 else []
    ways = [way for way in ways if len(way) == 2 and 2 <= way.shape[1] <= _MOST_SPOTS]
    ways = [way for way in ways if (abs(way) < 1e15).all() and np.ptp(way, axis=1).any(1).all()]
    if not ways:
        raise CloudregError(
            f"needs 2 to {_MOST_SPOTS} different spots as its points, each as [[x, y, z] in the "
            "first station, [x, y, z] in the second]"
        )
    return ways
