"""A point for each voxel of a scan, with a descriptor of the shape round it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cloudreg.batch.device import in_turn, kept_on_device
from cloudreg.batch.padding import aligned_table, pad_rows
from cloudreg.registration.station.neighbours import Neighbours
from cloudreg.registration.station.reading.thinning import thin
from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.scans.descriptors import blend, histograms

_NORMAL_RADIUS = 2.5
MOST_POINTS = 1 << 15
_ROWS_AT_ONCE = 512
_DESCRIPTOR_RADIUS, _DESCRIPTOR_NEIGHBOURS = 5.0, 96
_SLOPE_WEIGHT = 0.2  # slopes 15° apart then differ by more than most matches do


@dataclass(frozen=True, eq=False)
class Keypoints:
    surface: Surface  # a point to a voxel
    shapes: np.ndarray  # (n, 32) float32 unit descriptors
    _descriptors: dict[bool, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, points: np.ndarray, oriented: bool) -> "Keypoints":
        """The keypoints of a centred cloud in units of the voxel.

        `oriented` puts a scanner at the origin.
        """
        surface = Surface.through(thin(points, 1.0, MOST_POINTS), _NORMAL_RADIUS, oriented)
        return cls(surface, _shapes(surface))

    def descriptors(self, levelled: bool) -> np.ndarray:
        """Unit descriptors (MOST_POINTS, 34). Levelled scans keep each surface's slope too."""
        if levelled not in self._descriptors:
            rise = np.minimum(np.abs(self.surface.normals[:, 2]), 1)
            weight = _SLOPE_WEIGHT * levelled
            slope = np.column_stack([rise, np.sqrt(1 - rise**2)]) * weight**0.5
            both = np.hstack([self.shapes * (1 - weight) ** 0.5, slope], dtype=np.float32)
            self._descriptors[levelled] = aligned_table(both, MOST_POINTS)
        return self._descriptors[levelled]

    @cached_property
    def most_distinctive(self) -> np.ndarray:
        """The points in order, from the least like the commonest shape, which is a plane."""
        return np.argsort(np.einsum("ij,j", self.shapes, np.median(self.shapes[::16], axis=0)))


def _shapes(surface: Surface) -> np.ndarray:
    found = Neighbours(surface.points).nearest(
        surface.points, _DESCRIPTOR_NEIGHBOURS, _DESCRIPTOR_RADIUS
    )
    tiles = [
        (np.arange(i, i + _ROWS_AT_ONCE), pad_rows(found[i : i + _ROWS_AT_ONCE], _ROWS_AT_ONCE, -1))
        for i in range(0, max(len(surface), 1), _ROWS_AT_ONCE)
    ]

    def on_all(kernel: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
        tables = kept_on_device([aligned_table(x.astype("f4"), MOST_POINTS) for x in arrays])
        found = in_turn(kernel, [(*tables, *tile) for tile in tiles])
        return np.concatenate(found)[: len(surface)]

    return on_all(blend, on_all(histograms, surface.points, surface.normals))
