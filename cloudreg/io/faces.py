"""A mesh's faces as a cloud. Its vertices alone may be no surface: a wall has four."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from cloudreg_kernels.core.errors import CloudregError

NO_FACE = "a face needs the numbers of its vertices"
_POINTS = 400_000


def fans(polygons: Iterable[list[int]]) -> np.ndarray:
    """The triangles (n, 3) of convex polygons."""
    corners = ((own[0], b, c) for own in polygons for b, c in pairwise(own[1:]))
    return np.fromiter(corners, (np.int64, 3))


def points_on(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Points that are spread evenly over the triangles, or the vertices if those have no area."""
    if triangles.min(initial=0) < 0 or triangles.max(initial=-1) >= len(vertices):
        raise CloudregError(f"a face names a vertex that it lacks; there are {len(vertices):,}")
    first, sides = vertices[triangles[:, 0]], np.diff(vertices[triangles], axis=1)
    areas = np.nan_to_num(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1), posinf=0)
    if not areas.any():
        return vertices
    rng = np.random.default_rng(0)
    rows = rng.choice(len(areas), _POINTS, p=areas / areas.sum())
    steps = np.sort(rng.random((_POINTS, 2)))[:, ::-1, None]
    return first[rows] + (steps * sides[rows]).sum(1)
