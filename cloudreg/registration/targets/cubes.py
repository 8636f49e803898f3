"""A bounded sample of each small cube of a cloud, so that sparse parts keep all their points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import cKDTree

from cloudreg.batch.device import in_float64, in_turn
from cloudreg.batch.padding import roomy
from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.scans.targets.cells import CellShapes, shapes_in_two_grids
from cloudreg_kernels.scans.targets.cubes import cube_key, cube_keys

_SLOT_BITS = 22  # cubes are counted in a hash table, and the few that share a slot share a quota
_UNUSED_BITS = np.uint32(32 - _SLOT_BITS)
_UNEVEN = 1.5  # the densities within an even patch may differ by this
_MOST_POINTS = 6_000_000  # past these, every cube's quota shrinks


class Patches(NamedTuple):
    """The points round m places, as the kernels take them."""

    points: np.ndarray  # (m, 3, n), about each place and in units of its size
    intensity: np.ndarray  # (m, n)
    weights: np.ndarray  # (m, n); 0 for padding


class CubeSample:
    """About `quota` points of each cube, drawn evenly from a stream in any order.

    Coordinates are float32, and must be near the origin.
    """

    def __init__(self, side: float, quota: float, wanted: np.ndarray | None = None) -> None:
        self.side, self._quota, self._wanted = side, quota, wanted
        self._counts = np.zeros(1 << _SLOT_BITS, np.float32)
        self._table = np.empty((5, 0), np.float32)  # x, y, z, the intensity, and a random lot
        self._slots = np.empty(0, np.uint32)

    @classmethod
    def round(cls, places: np.ndarray, reach: float, side: float, quota: float) -> "CubeSample":
        """A sample that takes only the cubes within `reach` of these places (m, 3)."""
        return cls(side, quota, _slots_round(places, reach, side))

    @property
    def points(self) -> np.ndarray:
        """Shape (3, n)."""
        return self._table[:3]

    @property
    def intensity(self) -> np.ndarray:
        return self._table[3]

    def add(self, chunk: np.ndarray) -> None:
        """Take in the rows x, y, z and intensity (4, n)."""
        slots, lots = _slots_and_lots(chunk[:3], self.side)
        if self._wanted is not None:
            near = np.flatnonzero(self._wanted.take(slots))
            chunk, slots, lots = chunk.take(near, 1), slots.take(near), lots.take(near)
        np.add.at(self._counts, slots, np.float32(1))
        ranks = self._table[4] * self._counts.take(self._slots), lots * self._counts.take(slots)
        old, new = (np.flatnonzero(own < self._quota) for own in ranks)
        if len(old) + len(new) > _MOST_POINTS:
            self._quota = np.partition(np.concatenate(ranks), _MOST_POINTS)[_MOST_POINTS]
            old, new = (np.flatnonzero(own < self._quota) for own in ranks)
        table = np.empty((5, len(old) + len(new)), np.float32)
        for row, held, given in zip(table, self._table, [*chunk, lots]):
            held.take(old, out=row[: len(old)], mode="clip")
            given.take(new, out=row[len(old) :], mode="clip")
        self._table = table
        self._slots = np.concatenate([self._slots.take(old), slots.take(new)])

    def counts(self, places: np.ndarray) -> np.ndarray:
        """How many points of the stream fell into the cube of each place (m, 3)."""
        return self._counts[cube_key(np.float32(places.T), np.float32(self.side)) >> _UNUSED_BITS]

    def shapes(self) -> CellShapes | None:
        """Those of the cubes with enough points, or None if there is none."""
        shades = self.intensity[:: 1 + len(self.intensity) // 50_000]
        shade_range = np.ptp(np.quantile(shades, [0.002, 0.998])) if len(shades) else 0
        table = roomy(self._table[:4], axis=1), np.int32(len(self._slots))
        sizes = np.float32(self.side), np.float32(shade_range + 1e-30)
        found = in_float64(shapes_in_two_grids, *table, *sizes)
        every = np.concatenate([rows[:count] for rows, count in zip(*found)], dtype=float)
        return CellShapes.of(every) if len(every) else None

    def patches(
        self, places: np.ndarray, sizes: np.ndarray, reach: float, most: int, evenly: bool = False
    ) -> Patches:
        """Up to `most` points within `reach` times its size of each place (m, 3).

        Args:
            evenly: Keep to the cloud's own density. The quota favours the cubes that a surface
                only grazes, and those of stray points.
        """
        wanted = _slots_round(places, reach * sizes.max(), self.side)
        table = self._table.take(np.flatnonzero(wanted.take(self._slots)), 1)
        table = table.take(np.argsort(table[4]), 1)  # so that any leading part is a fair sample
        # A point that a file repeats is no more evidence than one. Its copies have one lot.
        table = table.take(np.flatnonzero(np.diff(table[:3], prepend=np.nan).any(0)), 1)
        rows = _first_near(table[:3].T, places, reach * sizes, most)
        drawn, used = np.hstack([table, np.zeros((5, 1), np.float32)]).take(rows, 1), rows >= 0
        if evenly:
            keys = cube_key(drawn[:3], np.float32(self.side)) >> _UNUSED_BITS
            fullest = (self._counts.take(keys) * used).max(1, keepdims=True)
            used &= drawn[4] * fullest < _UNEVEN * self._quota
        points = (drawn[:3].swapaxes(0, 1) - places[..., None]) / sizes[:, None, None]
        shades = drawn[3] - ((drawn[3] * used).sum(1) / np.maximum(used.sum(1), 1))[:, None]
        shades = shades * used / (np.abs(shades * used).max(1, keepdims=True) + 1e-30)
        return Patches(points * used[:, None], shades, used)


class Fitter(NamedTuple):
    """A float32 kernel for patches, which is called in tiles of one size."""

    kernel: Callable[..., Any]
    points: int  # of a patch
    on_a_cpu: int  # patches at once: those that suit its cache
    on_a_gpu: int  # those that a station usually has

    def __call__(self, *arrays: np.ndarray) -> Any:
        """The results for all rows of the arrays, in float64."""
        count, size = len(arrays[0]), self.on_a_cpu if on_cpu() else self.on_a_gpu
        tiles = np.resize(np.arange(count), (-(-count // size), size))
        found = in_turn(self.kernel, ([np.float32(x[rows]) for x in arrays] for rows in tiles))
        return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *found)

    def first_call(self, *shapes: tuple[int, ...]) -> Callable[[], Any]:
        """One that compiles it, given the shapes of a patch's arrays after its points."""
        return lambda: self(*(np.zeros((1, *shape)) for shape in ((3, self.points), *shapes)))


def apart(places: np.ndarray, distance: float, most: int) -> np.ndarray:
    """The rows, in order, of places that lie over `distance` from each earlier one kept."""
    earlier, later = cKDTree(places).query_pairs(distance, output_type="ndarray").T
    is_kept = np.ones(len(places), bool)
    while len(earlier):  # A row that waits on no earlier one is kept, and drops its later ones.
        waits = np.bincount(later, minlength=len(places)) > 0
        is_kept[later[~waits[earlier]]] = False
        is_open = is_kept[earlier] & is_kept[later]
        earlier, later = earlier[is_open], later[is_open]
    return np.flatnonzero(is_kept)[:most]


def _first_near(points: np.ndarray, places: np.ndarray, radii: np.ndarray, most: int) -> np.ndarray:
    """For each place, the first `most` rows of the points within its radius, and then -1."""
    ours, theirs = (
        cKDTree(x, size, False, balanced_tree=False) for x, size in ((places, 1), (points, 128))
    )
    near = ours.sparse_distance_matrix(theirs, radii.max(), output_type="ndarray")
    both = (near["i"] << 32 | near["j"])[near["v"] <= radii.take(near["i"])]
    both.sort()
    bounds = np.searchsorted(both, np.arange(len(places) + 1) << 32)
    at = bounds[:-1, None] + np.arange(most)
    return np.where(
        at < bounds[1:, None], np.append(both, 0).take(at, mode="clip") & 0xFFFFFFFF, -1
    )


def _slots_and_lots(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    found = in_float64(cube_keys, roomy(points, axis=1), np.float32(0), np.float32(side))
    keys, lots = (part[: points.shape[1]] for part in found)
    return keys >> _UNUSED_BITS, lots


def _slots_round(places: np.ndarray, reach: float, side: float) -> np.ndarray:
    """A mask of the slots of the cubes that come within `reach` of any place."""
    steps = np.linspace(-reach, reach, int(2 * reach / side) + 2)
    corners = places.T[:, :, None] + np.reshape(np.meshgrid(steps, steps, steps), (3, 1, -1))
    wanted = np.zeros(1 << _SLOT_BITS, bool)
    wanted[cube_key(corners.astype(np.float32), np.float32(side)) >> _UNUSED_BITS] = True
    return wanted
