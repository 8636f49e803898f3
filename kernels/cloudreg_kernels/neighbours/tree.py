"""A batch of clouds, each as a tree of bounding boxes with wide nodes.

The points are put in the order of a k-d tree. A leaf is then a run of them, and a node a run of
boxes, so there are no pointers. The search is exact in any order, and only slower in a poor one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.core.transforms import AnyArray
from cloudreg_kernels.numerics.fusion import least_together
from cloudreg_kernels.numerics.rows import rows_of

# The most children of a node, in bits. A GPU pays for each step of a search, and little for width.
_CPU_BITS, _GPU_BITS = 6, 10
_LEAST_PLACE_BITS = 19  # of a sorting key, that tell where in its node a point lies


class Tree(NamedTuple):
    """Each array is (nodes, 3, children), with the nodes of one cloud after those of the last."""

    boxes: list[tuple[AnyArray, AnyArray]]  # the lowest and highest corners, from the roots down
    leaves: AnyArray  # the points; infinite for padding

    def points_at(self, rows: Array) -> Array:
        """The points (m, 3) that these rows (m,) of the leaves hold."""
        width = self.leaves.shape[2]
        first = (rows & -width) * 3 + (rows & width - 1)
        return rows_of(self.leaves.ravel(), first[:, None] + np.arange(3, dtype=np.int32) * width)


@jax.jit
def over(points: Array) -> Tree:
    """The tree of clouds (c, size, 3) in their order. The size is a power of two."""
    *widths, last = _widths(points.shape[1])
    leaves = jnp.stack(vec3.split(lax.stop_gradient(points).reshape(-1, last, 3)), 1)
    low, high, boxes = leaves, jnp.where(leaves < jnp.inf, leaves, -jnp.inf), []
    for width in reversed(widths):
        low, high = least_together([low, -high])
        low, high = (corner.reshape(-1, width, 3).mT for corner in (low, -high))
        boxes.append((low, high))
    return Tree(boxes[::-1], leaves)


def planted(points: Array, counted: Array) -> tuple[Tree, Array]:
    """The tree of the `counted` and finite points (c, n, 3), and their rows (c, size) in its order.

    The others come last, as -1.
    """
    points = lax.stop_gradient(points)
    clouds, n, _ = points.shape
    size = 1 << max(n - 1, 1).bit_length()
    counted &= jnp.isfinite(vec3.squared_lengths(points))
    points = jnp.where(counted[..., None], points, jnp.inf)
    points = jnp.pad(points, [(0, 0), (0, size - n), (0, 0)], constant_values=jnp.inf)
    rows = jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32), (clouds, size))
    # A sort serves several cuts. Halves first and quarters then keep a surface's cells near 2 : 1.
    node, parts = size, 2
    while node > _widths(size)[-1]:
        points, rows = points.reshape(-1, node, 3), rows.reshape(-1, node)
        order = _along_longest_side(points)
        points = jnp.take_along_axis(points, order[..., None], 1, mode="promise_in_bounds")
        rows = jnp.take_along_axis(rows, order, 1, mode="promise_in_bounds")
        node, parts = node // parts, 4
    points = points.reshape(clouds, size, 3)
    return over(points), jnp.where(points[..., 0] < jnp.inf, rows.reshape(clouds, size), -1)


def _widths(size: int) -> list[int]:
    """The children of a node at each level, as even as can be, and most in the leaves."""
    bits = size.bit_length() - 1
    levels = -(-bits // (_CPU_BITS if on_cpu() else _GPU_BITS))
    return [1 << (bits + level) // levels for level in range(levels)]


def _along_longest_side(nodes: Array) -> Array:
    """The order (g, m) of each node's points (g, m, 3), with the infinite ones last."""
    columns, is_real = vec3.split(nodes), nodes[..., 0] < jnp.inf
    corners = least_together([*columns, *(jnp.where(is_real, -x, jnp.inf) for x in columns)])
    low, sides = vec3.for_points((corners[:3], [-a - b for a, b in zip(corners, corners[3:])]))
    longest = jnp.maximum(jnp.maximum(sides[0], sides[1]), sides[2])
    x, y, z = vec3.subtract(columns, low)
    along = jnp.where(sides[0] == longest, x, jnp.where(sides[1] == longest, y, z))
    share = jnp.where(is_real, along / jnp.where(longest > 0, longest, 1), 1.5)

    word = jax.dtypes.canonicalize_dtype(np.int64)
    numbers = lax.broadcasted_iota(word, share.shape, 1)
    bits = share.shape[1].bit_length() - 1
    if (spare := 8 * word.itemsize - 2 - bits) < _LEAST_PLACE_BITS:
        return lax.sort((share, numbers), is_stable=False, num_keys=1)[1]
    # A CPU sorts plain integers five times as fast, so each carries its number in its last bits.
    keys = (share * 2.0**spare).astype(word) << bits | numbers
    return (lax.sort(keys, is_stable=False) & (1 << bits) - 1).astype(jnp.int32)
