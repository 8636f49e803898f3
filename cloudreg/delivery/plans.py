"""A horizontal slice through each storey, as an image that CAD and GIS put in its place."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from PIL import Image

from cloudreg.delivery.stations import Placed
from cloudreg.io.systems import System
from cloudreg_kernels.core.errors import CloudregError

WORLD_FILES = {".png": ".pgw", ".tif": ".tfw", ".tiff": ".tfw"}
ABOVE_FLOOR, PIXEL = (1.0, 1.4), 0.01  # metres
_STOREY = 1.5  # metres between floors, at least
_STEEP = 0.5  # the sine of the angle below the horizon, beyond which a scanner sees its own floor
_LONGEST, _MARGIN = 12_000, 4  # pixels
_PALETTE = [255, 255, 255, 250, 170, 110, 0, 0, 0]  # nothing, what moved, and the rest
_HALF = 1 << 30  # pixels from the first point, so that a pixel's two numbers fit one word


def ground_under(station: Placed, points: np.ndarray) -> np.ndarray:
    """The heights of some of these points, which lie steeply below the scanner."""
    some = points[:: 1 + len(points) // 20_000]
    rays = station.rays(some)
    return some[rays[2] < -_STEEP * np.linalg.norm(rays, axis=0), 2]


def floors(grounds: Sequence[np.ndarray], metres: float) -> list[float]:
    """The height of each storey's floor, from the lowest, given the ground under each station."""
    storeys: list[list[float]] = []
    for height in sorted(float(np.median(own)) for own in grounds if len(own)):
        if not storeys or (height - storeys[-1][0]) * metres > _STOREY:
            storeys.append([])
        storeys[-1].append(height)
    return [float(np.median(own)) for own in storeys]


@dataclass(eq=False)
class Plan:
    """The pixels that hold points between two heights. Their edges are multiples of `pixel`."""

    low: float
    high: float
    pixel: float
    _first: np.ndarray | None = None
    _words: list[np.ndarray] = field(default_factory=lambda: [np.empty(0, np.int64)])

    def holds(self, points: np.ndarray) -> np.ndarray:
        return (points[:, 2] >= self.low) & (points[:, 2] <= self.high)

    def draw(self, points: np.ndarray, has_moved: np.ndarray) -> None:
        if not len(points):
            return
        places = np.floor(points[:, :2] / self.pixel).astype(np.int64)
        self._first = places[0].copy() if self._first is None else self._first
        x, y = np.clip(places - self._first + _HALF, 0, 2 * _HALF - 1).T
        self._words.append(np.unique(x << 32 | y << 1 | ~has_moved))
        if sum(map(len, self._words[1:])) > len(self._words[0]):
            self._words = [np.unique(np.concatenate(self._words))]

    @property
    def is_empty(self) -> bool:
        return self._first is None

    def write(self, image: Path, world: Path, may_widen: bool) -> float:
        """Write the image and its world file, and return the size of a pixel."""
        assert self._first is not None
        words = np.concatenate(self._words)
        places = np.array([words >> 32, words >> 1 & 2 * _HALF - 1]) + self._first[:, None] - _HALF
        times = int(np.ptp(places, axis=1).max()) // _LONGEST + 1
        if times > 1 and not may_widen:
            raise CloudregError(
                f"the plan would be over {_LONGEST:,} pixels long; give a --spacing of "
                f"{times * self.pixel:.3g} or more, or --crop it"
            )
        (x, y), pixel = places // times, times * self.pixel
        left, top = x.min() - _MARGIN, y.max() + _MARGIN
        shades = np.zeros((top - y.min() + _MARGIN + 1, x.max() - left + _MARGIN + 1), np.uint8)
        np.maximum.at(shades, (top - y, x - left), (1 + (words & 1)).astype(np.uint8))
        picture = Image.fromarray(shades)
        picture.putpalette(_PALETTE)
        picture.save(image, compression="tiff_lzw")
        numbers = pixel, 0, 0, -pixel, (left + 0.5) * pixel, (top + 0.5) * pixel
        world.write_text("".join(f"{number:.10f}\n" for number in numbers))
        return pixel


def system_text(system: System) -> str:
    """The `.aux.xml` from which GDAL and ArcGIS take an image's coordinate system."""
    return f"<PAMDataset><SRS>{escape(system.wkt)}</SRS></PAMDataset>\n"
