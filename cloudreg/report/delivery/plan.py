"""Where a plan draws things. The page makes SVG of it, so that names stay text."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from PIL import Image
from rich.cells import cell_len

from cloudreg.io.names import printable
from cloudreg.io.units import Unit

WIDTH, _TALLEST, _FLATTEST = 760, 0.8, 0.3  # pixels, and the height over that width
_LETTER, _LINE, _MARK, _LONGEST_NAME = 6.8, 13.0, 7.0, 16  # pixels of a fixed-width font; letters
_MOST_LABELS = 600  # the others appear as the plan is zoomed
_DIRECTIONS = np.array([[1, -1], [1, 1], [-1, -1], [-1, 1], [1, 0], [-1, 0], [0, -1], [0, 1]])
_DISTANCES = (6, 17, 30, 46)  # pixels from a mark to its label; all but the first get a leader


class Mark(NamedTuple):
    place: np.ndarray  # (2,) on the page
    name: str
    shape: str  # "station", "elsewhere", "target" or "control"
    colour: str = "#333333"
    panel: str = ""
    is_bad: bool = False


class Line(NamedTuple):
    points: np.ndarray  # (n, 2) on the page
    style: str
    panel: str = ""
    title: str = ""


class Label(NamedTuple):
    text: str
    x: float  # of its middle, from its mark
    y: float
    leader: np.ndarray | None  # the end of a line from the mark
    has_room: bool


@dataclass(frozen=True, eq=False)
class Sheet:
    """The part of the ground that a plan shows."""

    low: np.ndarray  # (2,)
    size: np.ndarray  # (2,)

    @classmethod
    def round(cls, places: np.ndarray) -> "Sheet":
        """The sheet that holds these places (n, 2), with a margin for labels."""
        size = np.ptp(places, axis=0) + 0.12 * (np.ptp(places, axis=0).max() or 1)
        width = max(size[0], size[1] / _TALLEST)
        size = np.array([width, max(size[1], _FLATTEST * width)])
        return cls((places.min(0) + places.max(0) - size) / 2, size)

    @property
    def zoom(self) -> float:
        return WIDTH / float(self.size[0])

    @property
    def height(self) -> float:
        return round(float(self.size[1]) * self.zoom, 1)

    def on_page(self, places: np.ndarray) -> np.ndarray:
        return ((places[..., :2] - self.low) * [1, -1] + [0, self.size[1]]) * self.zoom

    def picture(self, points: np.ndarray, colour: str, sharpness: int, dot: int) -> bytes:
        """A transparent PNG of the whole sheet, with `sharpness` pixels to each of the page's."""
        shape = np.array([WIDTH, math.ceil(self.height)]) * sharpness
        spots = self.on_page(points) / [WIDTH, self.height] * shape - dot / 2
        x, y = spots[((spots >= 0) & (spots < shape - dot)).all(1)].round().astype(int).T
        pixels = np.zeros(shape[::-1], np.uint8)
        for right, down in np.ndindex(dot, dot):
            pixels[y + down, x + right] = 1
        image, buffer = Image.fromarray(pixels), io.BytesIO()
        image.putpalette(bytes.fromhex("ffffff" + colour[1:]))
        image.save(buffer, "png", bits=1, transparency=0, compress_level=3)
        return buffer.getvalue()


@dataclass(frozen=True, eq=False)
class Plan:
    title: str
    sheet: Sheet
    unit: Unit
    marks: Sequence[Mark]  # those that come first get the best places for their labels
    lines: Sequence[Line] = ()
    pictures: Sequence[bytes] = ()
    axes: np.ndarray = field(default_factory=lambda: np.eye(2))  # the frame's x and y, as rows

    @property
    def bar(self) -> float:
        """A round length of up to a fifth of the plan's width."""
        most = float(self.sheet.size[0]) / 5
        return max(x for x in 10 ** np.floor(np.log10(most)) * np.array([1, 2, 5]) if x <= most)

    def labels(self) -> list[Label]:
        """For each mark, the nearest place for its name that covers no mark and no other name."""
        places = np.reshape([mark.place for mark in self.marks], (-1, 2))
        middles, halves = places, np.full_like(places, _MARK - 1.5)
        page, labels = np.array([WIDTH, self.sheet.height]), []
        towards = np.concatenate([_DIRECTIONS * distance for distance in _DISTANCES])
        for number, (mark, place) in enumerate(zip(self.marks, places)):
            text = printable(mark.name)
            text = text if len(text) <= _LONGEST_NAME else f"{text[:5]}…{text[6 - _LONGEST_NAME :]}"
            half = np.array([_LETTER * cell_len(text) + 2, _LINE]) / 2
            offsets, free = towards + np.sign(towards) * half, np.zeros(len(towards), bool)
            if number < _MOST_LABELS:
                tried = place + offsets
                free = ~(np.abs(tried[:, None] - middles) < halves + half).all(2).any(1)
                free &= ((tried > half) & (tried < page - half)).all(1)
            best = int(free.argmax())
            if free[best]:
                middles, halves = np.vstack([middles, tried[best]]), np.vstack([halves, half])
            leader = towards[best] if best >= len(_DIRECTIONS) else None
            labels.append(Label(text, *offsets[best].round(1), leader, bool(free[best])))  # type: ignore[call-arg]
        return labels
