"""Nearest descriptors, by brute force: in 32 dimensions a matrix product beats a tree."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.batching import map_tiles
from cloudreg_kernels.transforms import matmul

_ROWS_AT_ONCE = 512


@jax.jit
def nearest_descriptors(queries: Array, candidates: Array) -> tuple[Array, Array]:
    """For each unit descriptor (n, d), its nearest candidate, and how many are much like it.

    A padding candidate of zeros is like none.
    """

    def of_tile(tile: Array) -> tuple[Array, Array]:
        distance = 1 - matmul(tile, candidates.T)  # half its square
        nearest = jnp.min(distance, 1, keepdims=True)
        lookalikes = jnp.sum(jnp.where(distance < nearest + 0.01, 1, 0).astype(tile.dtype), 1)
        return jnp.argmin(distance, 1), lookalikes + nearest[:, 0]

    return map_tiles(of_tile, queries, _ROWS_AT_ONCE)
