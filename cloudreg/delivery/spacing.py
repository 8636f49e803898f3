"""One measured point for each cube, chosen among more points than memory holds.

Each piece of a scan offers its best point of every cube. The offers wait on the disk, sorted by a
hash of the cube, and are then settled for one range of hashes at a time.
"""

from typing import IO

import numpy as np

from cloudreg.delivery.scratch import Stored, stored
from cloudreg_kernels.core.errors import CloudregError

_OFFER = np.dtype([("key", "u8"), ("rank", "u4"), ("row", "u4")])
# A key is a cube's place in its block, in these bits for each axis, and then the block's number.
_BITS, _BLOCK_BITS = (17, 17, 15), 15
_ODD = np.uint64(0x9E3779B97F4A7C15)  # a product with it loses nothing, and mixes the leading bits
_RANGES, _OFFERS_AT_ONCE = 1 << 12, 1 << 20
_TILE = 1 << 15  # points, so that NumPy's temporaries stay in the cache
_CENTRE_BITS = 12


class Cubes:
    def __init__(self, side: float, scratch: IO[bytes]) -> None:
        self._side, self._scratch = side, scratch
        self._offers: list[tuple[Stored, np.ndarray]] = []  # and where each range of hashes starts
        self._chosen: list[list[Stored]] = []
        self._corner: np.ndarray | None = None  # of the first block, which is round the first point
        self._blocks: dict[tuple[int, ...], int] = {(0, 0, 0): 0}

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
        if self._corner is None:
            self._corner = np.floor(points[0] / self._side) - np.exp2(_BITS) / 2
        blocks = np.empty((3, len(points)), np.int64)
        for axis, bits in enumerate(_BITS):
            cubes = np.floor(places := points[:, axis] / self._side)
            numbers = (cubes - self._corner[axis]).astype(np.int64)
            keys = keys << np.uint64(bits) | (numbers & (1 << bits) - 1).view("u8")
            np.right_shift(numbers, bits, out=blocks[axis])
            offsets += np.square(places - cubes - 0.5, dtype="f4")
            away = np.inf if scanner is None else cubes + 0.5 - scanner[axis] / self._side
            ranges += np.square(away, dtype="f4")
        # As integers, floats that are not negative keep their order.
        ranks = ranges.view("u4") >> _CENTRE_BITS << _CENTRE_BITS
        keys = keys << np.uint64(_BLOCK_BITS) | self._numbers(blocks)
        return keys * _ODD, ranks | (offsets * (1 << _CENTRE_BITS)).astype("u4")

    def _numbers(self, blocks: np.ndarray) -> np.ndarray | np.uint64:
        """Those of the blocks (3, n), which are counted as they are met."""
        if not blocks.any():
            return np.uint64(0)
        starts = np.flatnonzero(np.r_[True, np.diff(blocks).any(0)])  # a scan stays long in each
        met, which = np.unique(blocks[:, starts], axis=1, return_inverse=True)
        numbers = [self._blocks.setdefault(tuple(own), len(self._blocks)) for own in met.T.tolist()]
        if len(self._blocks) > 1 << _BLOCK_BITS:
            raise CloudregError("the points lie too far apart for that --spacing; give --crop")
        return np.array(numbers, np.uint64)[which].repeat(np.diff(starts, append=blocks.shape[1]))


def _best(offers: np.ndarray) -> np.ndarray:
    """The place of each cube's best offer, in the order of the keys. Of equals, the first wins."""
    if not len(offers):
        return np.empty(0, int)
    keys = np.ascontiguousarray(offers["key"])
    order = np.argsort(keys)
    firsts = np.flatnonzero(np.r_[True, np.diff(keys.take(order)) != 0])
    ranked = offers["rank"].take(order).astype(np.int64) << 31 | order
    return np.minimum.reduceat(ranked, firsts) & (1 << 31) - 1
