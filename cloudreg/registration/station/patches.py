"""A station's samples in patches of one facing, which agree or are contradicted as a whole."""

from typing import NamedTuple

import numpy as np

from cloudreg.registration.station.firmness import Firmness
from cloudreg.registration.station.surface import Surface

_FLAT = 0.6  # share of a patch's samples; even on a box, those at its edges are not
_PATCH, _THING = 4.0, 12.0  # voxels across: about a chair's seat and a desk, in a room


class Patches(NamedTuple):
    middles: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3) the means of the samples'
    firmness: np.ndarray  # (n,) from 0 to 1
    is_fixed: np.ndarray  # (n,) whether it is high, or part of a wall
    has_plane: np.ndarray  # (n,)
    sizes: np.ndarray  # (n,) in samples
    planes: np.ndarray  # (n,) the number of the large plane that it lies on, or -1
    things: np.ndarray  # (n,) a number that it shares with those that would move with it


NO_PATCHES = Patches(*[np.zeros(0)] * 8)


def patches_of(
    sampled: Surface, firmness: Firmness, planes: np.ndarray, voxel: float
) -> tuple[Patches, np.ndarray]:
    """The patches, and each sample's."""
    axes = np.abs(sampled.normals).argmax(1)
    signs = np.sign(sampled.normals[np.arange(len(axes)), axes])
    facings = 2 * axes + (signs > 0) * sampled.oriented
    _, first, numbers = _cubes(sampled.points / (_PATCH * voxel), 2 * facings + (planes < 0))
    sizes = np.bincount(numbers)

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(numbers, values) / sizes).astype(np.float32)

    middles, normals = (
        np.stack([*map(mean, x.T)], 1) for x in (sampled.points, sampled.normals * signs[:, None])
    )
    firm = mean(firmness.weights) / np.maximum(mean(firmness.weights > 0), _FLAT)
    things = _cubes(middles / (_THING * voxel), 0)[2]
    numbered = (x.astype(np.int16) for x in (sizes, planes[first], things))
    return Patches(
        middles, normals, firm, *(mean(x) > 0.5 for x in firmness[1:]), *numbered
    ), numbers


def _cubes(points: np.ndarray, kinds: np.ndarray | int) -> tuple[np.ndarray, ...]:
    """The distinct pairs of a unit cube and a kind under 16: keys, first rows, and each row's."""
    keys = np.floor(points).astype(int) @ [1 << 42, 1 << 23, 1 << 4] + kinds
    return np.unique(keys, return_index=True, return_inverse=True)
