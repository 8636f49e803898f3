"""The local plane at each point."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import map_tiles, nan_unless, on_cpu
from cloudreg_kernels.neighbours.planes import planes_through
from cloudreg_kernels.scans import leaves

_FEWEST_NEIGHBOURS = 5
_NARROWEST = 0.02  # the second eigenvalue's share of the trace; below it, the points are a line
_LEAVES_AT_ONCE = 64  # on a CPU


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
        own = planes_through(vec3.split(patches - patches[..., :1, :]), inside)
        defined = (own.size >= _FEWEST_NEIGHBOURS) & (own.breadth > _NARROWEST)
        roughness = jnp.sqrt(own.flatness * own.spread / (own.size - 3))
        normal, roughness = nan_unless(defined, (own.normal, roughness))
        reach = jnp.sqrt(vec3.squared_lengths(patches[..., -1, :] - patches[..., 0, :]))
        return jnp.stack([*normal, roughness, jnp.where(inside[..., -1], reach, radius)], -1)

    return map_tiles(of_tile, near, _LEAVES_AT_ONCE if on_cpu() else len(near) // 4, wanted)
