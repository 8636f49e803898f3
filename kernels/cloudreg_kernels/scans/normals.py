"""The local plane at each point."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import map_tiles, nan_unless, on_cpu
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.numerics.eigen import smallest_eigenvector
from cloudreg_kernels.numerics.fusion import in_one_loop, sum_together
from cloudreg_kernels.scans import leaves

_FEWEST_NEIGHBOURS = 5
_NARROWEST = 0.02  # the second eigenvalue's share of the trace; below it, the points are a line
_LEAVES_AT_ONCE = 64  # on a CPU
_UPPER = [(i, j) for i in range(3) for j in range(i, 3)]


@jax.jit
def local_planes(points: Array, near: Array, wanted: Array, radius: Array) -> Array:
    """The least-squares plane through each point's 16 nearest within the radius.

    Args:
        points: (m, 16, 3) in leaves, about the origin.
        near: (m, visits) for each leaf, itself and those round it.
        wanted: How many of the leaves are no padding.

    Returns:
        (m, 16, 5): a unit normal of any sign, the RMS distance from the plane, and the distance to
        the farthest neighbour. The first four are NaN where the neighbours define no plane.
    """
    rough, flat = points.astype(jnp.float32), points.reshape(-1, 3)

    def of_tile(near: Array) -> Array:
        found, squares = leaves.nearest(rough, near.T)
        patches = flat.at[jnp.moveaxis(found, 0, -1)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        inside = jnp.moveaxis(squares, 0, -1) < radius * radius
        x = [jnp.where(inside, a, 0) for a in vec3.split(patches - patches[..., :1, :])]
        sums = sum_together([inside.astype(flat.dtype), *x, *(x[i] * x[j] for i, j in _UPPER)])
        normal, roughness = in_one_loop(_plane, sums)
        reach = jnp.sqrt(vec3.squared_lengths(patches[..., -1, :] - patches[..., 0, :]))
        return jnp.stack([*normal, roughness, jnp.where(inside[..., -1], reach, radius)], -1)

    return map_tiles(of_tile, near, _LEAVES_AT_ONCE if on_cpu() else len(near) // 4, wanted)


def _plane(sums: Vec) -> tuple[Vec, Array]:
    count, first = sums[0], sums[1:4]
    upper = {(i, j): total - first[i] * first[j] / count for (i, j), total in zip(_UPPER, sums[4:])}
    spread = upper[0, 0] + upper[1, 1] + upper[2, 2]
    scatter = [[upper[min(i, j), max(i, j)] / spread for j in range(3)] for i in range(3)]
    normal = smallest_eigenvector(scatter)
    flatness = jnp.maximum(vec3.dot(normal, vec3.times(scatter, normal)), 0)
    minors = vec3.cofactors(scatter)
    breadth = minors[0][0] + minors[1][1] + minors[2][2]  # about the second eigenvalue, if small
    defined = (count >= _FEWEST_NEIGHBOURS) & (breadth > _NARROWEST)
    return nan_unless(defined, (normal, jnp.sqrt(flatness * spread / (count - 3))))
