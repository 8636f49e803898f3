"""The header of a PCD file."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io.formats.records.elements import (
    MOST_HEADER_BYTES,
    MOST_PROPERTIES,
    Element,
    Property,
)
from cloudreg.io.motion import Motion
from cloudreg_kernels.core.errors import CloudregError

_KINDS = {"f4", "f8", *(f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8))}
_ENCODINGS = ("ascii", "binary", "binary_compressed")


@dataclass(frozen=True)
class Header:
    lines: list[bytes]  # as they stand in the file
    entries: dict[str, tuple[int, list[str]]]  # each key's line and values
    points: Element  # with a property for each value of a field; its `line` is the field's number
    encoding: str

    @property
    def viewpoint(self) -> np.ndarray:
        """The sensor's pose, as a 4x4 matrix."""
        stated = self.entries.get("VIEWPOINT")
        return _viewpoint(stated[1]) if stated else np.eye(4)

    def moved(self, motion: Motion, widened: list[int]) -> bytes:
        """The header with the `widened` properties declared double, and the viewpoint moved."""
        lines, fields = list(self.lines), {self.points.properties[place].line for place in widened}

        def put(key: str, values: list[str]) -> None:
            old = lines[self.entries[key][0]]
            lines[self.entries[key][0]] = (
                " ".join([key, *values]).encode() + old[len(old.rstrip()) :]
            )

        for key, value in (("SIZE", "8"), ("TYPE", "F")):
            put(key, [value if i in fields else old for i, old in enumerate(self.entries[key][1])])
        if "VIEWPOINT" in self.entries and not motion.is_identity:
            put("VIEWPOINT", viewpoint_words(motion.posed(self.viewpoint)[0]))
        return b"".join(lines)


def read_header(stream: BinaryIO) -> Header:
    """Parse the header, and leave the stream at the first byte of the body."""
    lines: list[bytes] = []
    entries: dict[str, tuple[int, list[str]]] = {}
    while "DATA" not in entries:
        lines.append(stream.readline(MOST_HEADER_BYTES))
        if not lines[-1] or stream.tell() > MOST_HEADER_BYTES:
            raise CloudregError("it is truncated, or not a PCD file: no DATA line within 1 MiB")
        if words := lines[-1].decode("utf-8-sig", errors="replace").split():
            entries[words[0].upper().replace("COLUMNS", "FIELDS")] = len(lines) - 1, words[1:]

    def values(key: str, pattern: str, default: list[str] | None = None) -> list[str]:
        found = entries[key][1] if key in entries else default
        if not found or not all(re.fullmatch(pattern, word) for word in found):
            raise CloudregError(f"the PCD header's {key} line is missing or damaged")
        return found

    names, number = values("FIELDS", ".+"), "[0-9]{1,18}"
    sizes, types = values("SIZE", "[1248]"), values("TYPE", "[FIUfiu]")
    counts = [*map(int, values("COUNT", number, ["1"] * len(names)))]
    kinds = [kind.lower() + size for kind, size in zip(types, sizes)]
    if not len(names) == len(sizes) == len(types) == len(counts) or not set(kinds) <= _KINDS:
        raise CloudregError("the PCD header's FIELDS, SIZE, TYPE and COUNT do not agree")
    if sum(counts) > MOST_PROPERTIES:
        raise CloudregError(f"a point has more than the limit of {MOST_PROPERTIES} values")
    grid = int(values("WIDTH", number, entries.get("POINTS", (0, []))[1])[0]) * int(
        values("HEIGHT", number, ["1"])[0]
    )
    if int(values("POINTS", number, [str(grid)])[0]) != grid:
        raise CloudregError("the PCD header's POINTS is not its WIDTH times its HEIGHT")
    properties = [
        Property(name if count == 1 else f"{name}[]", kind, None, field)
        for field, (name, kind, count) in enumerate(zip(names, kinds, counts))
        for _ in range(count)
    ]
    element = Element("point", grid, properties)
    if not element.find(("x", "y", "z")):
        raise CloudregError("the PCD header declares no x, y and z")
    return Header(lines, entries, element, values("DATA", "|".join(_ENCODINGS))[0])


def viewpoint_words(pose: np.ndarray) -> list[str]:
    turn = Rotation.from_matrix(pose[:3, :3]).as_quat(canonical=True, scalar_first=True)
    return [*map(repr, np.r_[pose[:3, 3], turn].tolist())]


def _viewpoint(words: list[str]) -> np.ndarray:
    pose = np.eye(4)
    try:
        values = np.array(words, float)
    except ValueError:
        values = np.empty(0)
    if len(values) != 7 or not (np.abs(values) < 1e15).all() or np.abs(values[3:]).max() < 1e-9:
        raise CloudregError("the PCD header's VIEWPOINT is not a place and a quaternion")
    pose[:3] = np.c_[Rotation.from_quat(values[3:], scalar_first=True).as_matrix(), values[:3]]
    return pose
