"""A station's largest planes: its floors, ceilings and walls."""

from dataclasses import dataclass

import numpy as np

_PARALLEL, _THICKNESS = 0.9, 0.5  # a cosine, and voxels
_SEEDS, _VOTERS = 256, 2048


@dataclass(frozen=True, eq=False)
class Planes:
    """The points x of plane k have normals[k] . x = offsets[k]. The largest comes first."""

    normals: np.ndarray  # (k, 3)
    offsets: np.ndarray  # (k,)

    def numbers(self, points: np.ndarray, normals: np.ndarray, voxel: float) -> np.ndarray:
        """The first plane that each point lies on, or -1."""
        on = np.vstack([np.zeros(len(points), bool), _lie_on(self, points, normals, voxel)])
        return on.argmax(0) - 1


def largest_planes(
    points: np.ndarray, normals: np.ndarray, areas: np.ndarray, voxel: float, most: int
) -> Planes:
    """The largest planes among points in random order.

    Each is fitted to what the larger ones left.
    """
    points, normals, left = points[:_VOTERS], normals[:_VOTERS], areas[:_VOTERS].copy()
    places, facings = points.astype(np.float32), normals.astype(np.float32)
    seeds = Planes(facings[:_SEEDS], (facings * places).sum(1)[:_SEEDS])
    together = _lie_on(seeds, places, facings, voxel).astype(np.float32)
    found = []
    for _ in range(most):
        seed = int(np.argmax(together @ left.astype(np.float32)))
        members, normal = together[seed] * left, normals[seed]
        if np.count_nonzero(members) < 8:
            break
        for _ in range(2):
            signs = np.sign(normals @ normal)
            normal = (members * signs) @ normals
            normal /= np.linalg.norm(normal)
            offset = np.median((points @ normal)[members > 0])
            fitted = Planes(normal[None], offset[None])
            members = np.maximum(_lie_on(fitted, points, normals, voxel)[0], together[seed]) * left
        left[members > 0] = 0
        found.append([*normal, offset])
    table = np.reshape(found, (-1, 4))
    return Planes(table[:, :3], table[:, 3])


def _lie_on(planes: Planes, points: np.ndarray, normals: np.ndarray, voxel: float) -> np.ndarray:
    """Whether each point lies on each plane, as (planes, points)."""
    near = np.abs(planes.normals @ points.T - planes.offsets[:, None]) < _THICKNESS * voxel
    return near & (np.abs(planes.normals @ normals.T) > _PARALLEL)
