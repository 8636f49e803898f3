"""Batches of poses, and how far apart they put a surface."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity, orthonormalised

Result = TypeVar("Result")
POSES_AT_ONCE = 32

IDENTITY = Similarity.identity()


def in_batches(kernel: Callable[..., Result], poses: Similarity, *more: np.ndarray) -> Result:
    """A float32 kernel's results for one pose or more, from batches of one size, in float64.

    Args:
        kernel: Takes the poses, how many of them count, and the rest.
        more: Further arguments with a row for each pose.
    """
    count, arrays = len(poses.scale), [*vars(poses).values(), *more]
    found = []
    for start in range(0, count, POSES_AT_ONCE):
        rows = np.minimum(np.arange(start, start + POSES_AT_ONCE), count - 1)
        parts = [array.take(rows, 0).astype(np.float32) for array in arrays]
        wanted = np.int32(min(count - start, POSES_AT_ONCE))
        found.append(kernel(Similarity(*parts[:3]), wanted, *parts[3:]))
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *found)


def nearest_in_model(model: Model, poses: Similarity) -> Similarity:
    """The nearest poses that the model allows. The source's origin stays where it was put."""
    rotation = poses.rotation
    if model.tilts:
        rotation = orthonormalised(rotation, steps=2)  # it comes from float32
    else:
        (a, b, _), (c, d, _), _ = np.moveaxis(rotation, (-2, -1), (0, 1))
        yaw = np.arctan2(c - b, a + d) * model.turns
        cos, sin, zero = np.cos(yaw), np.sin(yaw), np.zeros_like(yaw)
        rows = [[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]
        rotation = np.moveaxis(np.array(rows), (0, 1), (-2, -1))
    return Similarity(poses.scale ** int(model.scales), rotation, poses.translation)


def levelling(station: Station, model: Model) -> Similarity:
    """The turn that makes the station's plumb line its z axis, where that is known and allowed."""
    if station.levelling is None or not model.tilts:
        return IDENTITY
    return replace(IDENTITY, rotation=station.levelling)


def distance(poses: Similarity, other: Similarity, outline: np.ndarray) -> np.ndarray:
    """The RMS distance between a surface's outline under each of `poses` and under `other`."""
    gaps = poses.apply(outline) - other.apply(outline)
    return np.sqrt((gaps**2).sum(-1).mean(-1))


def distinct(poses: Similarity, outline: np.ndarray, apart: float, most: int) -> np.ndarray:
    """The indices, in order, of poses that put a surface `apart` from each earlier one kept."""
    places = poses.apply(outline).reshape(-1, outline.size)
    left, kept = np.flatnonzero(np.isfinite(places).all(1)), list[int]()
    while len(left) and len(kept) < most:
        kept.append(left[0])
        gaps = places[left] - places[left[0]]
        left = left[np.einsum("ij,ij->i", gaps, gaps) > len(outline) * apart**2]
    return np.array(kept, int)
