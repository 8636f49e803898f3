"""Exact nearest neighbours by comparing distances, for a device that has no k-d tree."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3


@partial(jax.jit, static_argnames="count")
def nearest(
    blocks: Array, queries: Array, first: Array, end: Array, radius: Array, count: int
) -> Array:
    """Indices (q, count) into the flattened blocks, nearest first; -1 beyond the radius.

    Args:
        blocks: The points (b, m, 3), with infinity for padding. Only first..end are searched.
    """
    size = blocks.shape[1]

    def merge(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        # From differences: a matrix product would lose the digits that tell near points apart.
        squares = vec3.squared_lengths(queries[:, None] - blocks[block])
        indices = jnp.broadcast_to(
            block * size + jnp.arange(size, dtype=block.dtype), squares.shape
        )
        squares, indices = (jnp.concatenate(both, 1) for both in zip(best, (squares, indices)))
        kept = squares.argmin(1)[:, None] if count == 1 else lax.top_k(-squares, count)[1]
        return jnp.take_along_axis(squares, kept, 1), jnp.take_along_axis(indices, kept, 1)

    shape = len(queries), count
    nothing = jnp.full(shape, radius * radius, queries.dtype), jnp.full(shape, -1, first.dtype)
    return lax.fori_loop(first, end, merge, nothing)[1]
