"""One measured point for each cube, chosen among more points than memory holds.

Each piece of a scan offers its best point of every cube. The offers wait on the disk, sorted by a
hash of the cube, and are then settled for one range of hashes at a time.
"""

from typing import IO

import numpy as np

from cloudreg.delivery.scratch import Stored, stored

_OFFER = np.dtype([("key", "u8"), ("rank", "u4"), ("row", "u4")])
_BITS = (23, 23, 18)  # of a cube's number on each axis; at 1 mm they repeat after 8 km and 260 m
_ODD = np.uint64(0x9E3779B97F4A7C15)  # a product with it loses nothing, and mixes the leading bits
_RANGES, _OFFERS_AT_ONCE = 1 << 12, 1 << 20
_TILE = 1 << 15  # points, so that NumPy's temporaries stay in the cache
_CENTRE_BITS = 12


class Cubes:
    def __init__(self, side: float, scratch: IO[bytes]) -> None:
        self._side, self._scratch = side, scratch
        self._offers: list[tuple[Stored, np.ndarray]] = []  # and where each range of hashes starts
        self._chosen: list[list[Stored]] = []

    def offer(self, points: np.ndarray, rows: np.ndarray, scanner: np.ndarray | None) -> None:
        """Those rows of the next piece's points."""
        offers = np.empty(len(rows), _OFFER)
        offers["row"] = rows
        for start in range(0, len(rows), _TILE):
            part = offers[start : start + _TILE]
            part["key"], part["rank"] = self._ranked(points.take(part["row"], 0), scanner)
        offers = offers.take(_best(offers))
        edges = np.arange(_RANGES, dtype=np.uint64) * np.uint64(2**64 // _RANGES)
        starts = np.append(np.searchsorted(offers["key"], edges), len(offers)).astype(np.int32)
        self._offers.append((stored(self._scratch, offers), starts))

    def settle(self) -> int:
        """Choose among all the offers, and return the number of cubes."""
        self._chosen = [[] for _ in self._offers]
        total = sum(own.size for own, _ in self._offers)
        step = max(_RANGES * _OFFERS_AT_ONCE // max(total, 1), 1)
        for first in range(0, _RANGES if total else 0, step):
            end = min(first + step, _RANGES)
            parts = [own.read(starts[first], starts[end]) for own, starts in self._offers]
            offers = np.concatenate(parts)
            wins = np.zeros(len(offers), bool)
            wins[_best(offers)] = True
            ends = np.cumsum([len(part) for part in parts])
            for chosen, part, own in zip(self._chosen, parts, np.split(wins, ends)):
                chosen.append(stored(self._scratch, part["row"][own]))
        return sum(own.size for chosen in self._chosen for own in chosen)

    def chosen(self, piece: int, count: int) -> np.ndarray:
        """Which of the `count` points of that piece stay."""
        stays = np.zeros(count, bool)
        for own in self._chosen[piece]:
            stays[own.read()] = True
        return stays

    def _ranked(self, points: np.ndarray, scanner: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Each point's cube, and its rank: by the cube's range, and then from its middle."""
        keys, ranges, offsets = np.zeros(len(points), np.uint64), *np.zeros((2, len(points)), "f4")
        for axis, bits in enumerate(_BITS):
            cubes = np.floor(places := points[:, axis] / self._side)
            keys = keys << np.uint64(bits) | (cubes.astype(np.int64) & (1 << bits) - 1).view("u8")
            offsets += np.square(places - cubes - 0.5, dtype="f4")
            away = np.inf if scanner is None else cubes + 0.5 - scanner[axis] / self._side
            ranges += np.square(away, dtype="f4")
        # As integers, floats that are not negative keep their order.
        ranks = ranges.view("u4") >> _CENTRE_BITS << _CENTRE_BITS
        return keys * _ODD, ranks | (offsets * (1 << _CENTRE_BITS)).astype("u4")


def _best(offers: np.ndarray) -> np.ndarray:
    """The place of each cube's best offer, in the order of the keys. Of equals, the first wins."""
    if not len(offers):
        return np.empty(0, int)
    keys = np.ascontiguousarray(offers["key"])
    order = np.argsort(keys)
    firsts = np.flatnonzero(np.r_[True, np.diff(keys.take(order)) != 0])
    ranked = offers["rank"].take(order).astype(np.int64) << 31 | order
    return np.minimum.reduceat(ranked, firsts) & (1 << 31) - 1
