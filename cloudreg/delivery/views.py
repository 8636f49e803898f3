"""What each scanner saw in every direction, which tells the points of things that moved."""

from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from cloudreg.batch.device import in_float64, in_turn, kept_on_device
from cloudreg.batch.padding import aligned_columns, aligned_zeros
from cloudreg.delivery.scratch import Stored, stored
from cloudreg.delivery.stations import Placed
from cloudreg.delivery.things import moved_ranges
from cloudreg_kernels.scans import passing
from cloudreg_kernels.scans.panorama import cell_directions, cell_of

_WITNESSES = 16  # the nearest stations, against which a point is held
_TILE = 1 << 16  # points


class Views:
    """Each station is `taken` whole before any point is asked about.

    Args:
        metres: The length of the survey's unit.
    """

    def __init__(self, stations: Sequence[Placed], metres: float, scratch: IO[bytes]) -> None:
        self._stations = [own for own in stations if own.scanner is not None]
        self._metres, self._scratch = np.float32(metres), scratch
        self._limits: dict[Placed, list[Stored]] = {}
        self._open: tuple[Placed, np.ndarray] | None = None
        self._ready: tuple[Placed, list[np.ndarray]] | None = None

    def needed_for(self, wanted: Iterable[Placed]) -> list[Placed]:
        """The stations whose views tell what moved in these."""
        known = [own for own in wanted if own.scanner is not None]
        needed = {*known, *(other for own in known for other in self._witnesses(own))}
        return [own for own in self._stations if own in needed]

    def take(self, station: Placed, points: np.ndarray) -> None:
        """The next of a station's points, in the survey's frame."""
        if station.scanner is None:
            return
        if not (self._open and self._open[0] is station):
            self._close()
        self._open = self._open or (station, np.full(passing.SIDE**2, np.inf, np.float32))
        for start in range(0, len(points), _TILE):  # so that NumPy's temporaries stay in the cache
            x, y, z = rays = station.rays(points[start : start + _TILE])
            np.minimum.at(self._open[1], cell_of(rays, passing.SIDE), x * x + y * y + z * z)

    def has_moved(self, station: Placed, points: np.ndarray) -> np.ndarray:
        """Whether another station saw through each of this one's points."""
        self._close()
        if station not in self._limits or not len(points):
            return np.zeros(len(points), bool)
        if not (self._ready and self._ready[0] is station):
            self._ready = station, self._images(station)
        return _seen_through(station.rays(points) * self._metres, self._ready[1])

    def _witnesses(self, station: Placed) -> list[Placed]:
        places = np.array([own.scanner for own in self._stations])
        order = np.argsort(np.linalg.norm(places - station.scanner, axis=1), stable=True)
        return [self._stations[k] for k in order if self._stations[k] is not station][:_WITNESSES]

    def _images(self, station: Placed) -> list[np.ndarray]:
        clear = aligned_zeros((_WITNESSES, passing.SIDE**2), np.float32)
        places = np.zeros((_WITNESSES, 3), np.float32)
        for row, other in enumerate(filter(self._limits.__contains__, self._witnesses(station))):
            clear[row] = self._limits[other][0].read()
            places[row] = np.subtract(other.scanner, station.scanner) * self._metres  # type: ignore[arg-type]
        front, nearest = (own.read() for own in self._limits[station][1:])
        front, *others = kept_on_device([front, clear, places])
        side = passing.SIDE // 2
        cells, is_through = np.flatnonzero(nearest < np.inf), np.zeros(len(nearest), bool)
        rays = cell_directions(side).take(cells, 1) * nearest.take(cells)
        is_through[cells] = _seen_through(rays, [front, np.zeros_like(nearest), *others])
        moved = moved_ranges(nearest.reshape(side, side), is_through.reshape(side, side))
        return [front, kept_on_device(moved.ravel()), *others]

    def _close(self) -> None:
        if self._open:
            (station, squares), self._open = self._open, None
            images = in_float64(passing.limits, np.sqrt(squares) * self._metres)
            self._limits[station] = [stored(self._scratch, image.ravel()) for image in images]


def _seen_through(rays: np.ndarray, images: Sequence[np.ndarray]) -> np.ndarray:
    starts = range(0, max(rays.shape[1], 1), _TILE)
    tiles = (aligned_columns([*rays[:, k : k + _TILE]], _TILE) for k in starts)
    found = in_turn(passing.seen_through, [(tile, *images) for tile in tiles])
    return np.concatenate(found)[: rays.shape[1]]
