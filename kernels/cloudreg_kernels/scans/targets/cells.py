"""The shape of the points in each small cube of a scan, which tells where a target may be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import AnyArray
from cloudreg_kernels.numerics.eigen import smallest_eigenvector
from cloudreg_kernels.numerics.fusion import in_one_loop, stored


class CellShapes(NamedTuple):
    centroid: AnyArray  # (c, 3)
    normal: AnyArray  # (c, 3) of the best plane
    off_plane: AnyArray  # (c,) the standard deviation of the points about it
    centre: AnyArray  # (c, 3) of the best sphere
    radius: AnyArray  # (c,)
    off_sphere: AnyArray  # (c,)
    contrast: AnyArray  # (c,) the standard deviation of the intensities


@jax.jit
def cell_shapes(table: Array, weights: Array) -> CellShapes:
    """A plane and a sphere through each cell's points, both in closed form.

    Args:
        table: (c, n, 4) the points' coordinates and intensities.
        weights: (n, c).
    """
    *points, intensity = stored(table.T)
    count = jnp.maximum(weights.sum(0), 5)

    def mean(values: Array) -> Array:
        return stored((weights * values).sum(0) / count)

    centroid = [mean(row) for row in points]
    x = [row - middle for row, middle in zip(points, centroid)]
    upper = {(i, j): mean(x[i] * x[j]) for i in range(3) for j in range(i, 3)}
    scatter = [[upper[min(i, j), max(i, j)] for j in range(3)] for i in range(3)]
    spread = upper[0, 0] + upper[1, 1] + upper[2, 2]
    normal, off_plane = in_one_loop(thinnest_direction, scatter)

    # The sphere is n.x = k (|x|^2 - spread). Eliminating k leaves an eigenproblem for n.
    squares = vec3.dot(x, x) - spread
    mixed, variance = [mean(row * squares) for row in x], mean(squares**2) + 1e-30
    reduced = [[scatter[i][j] - mixed[i] * mixed[j] / variance for j in range(3)] for i in range(3)]
    inward, off_sphere = in_one_loop(thinnest_direction, reduced)
    distance = variance / (2 * vec3.dot(inward, mixed) + 1e-30)
    return CellShapes(
        centroid=vec3.join(centroid),
        normal=vec3.join(normal),
        off_plane=jnp.sqrt(off_plane * count / (count - 3)),
        centre=vec3.join([middle + distance * n for middle, n in zip(centroid, inward)]),
        radius=jnp.sqrt(distance**2 + spread),
        off_sphere=jnp.sqrt(off_sphere * count / (count - 4)),
        contrast=jnp.sqrt(mean((intensity - mean(intensity)) ** 2)),
    )


def thinnest_direction(scatter: vec3.Mat) -> tuple[vec3.Vec, Array]:
    """The direction of least variance, and that variance."""
    trace = scatter[0][0] + scatter[1][1] + scatter[2][2] + 1e-30
    normal = smallest_eigenvector([[entry / trace for entry in row] for row in scatter])
    return normal, jnp.maximum(vec3.dot(normal, vec3.times(scatter, normal)), 0)
