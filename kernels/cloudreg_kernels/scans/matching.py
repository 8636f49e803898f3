"""Nearest descriptors, by brute force: in 34 dimensions a matrix product beats a tree."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.transforms import matmul

# A lookalike is within twice the nearest's squared distance, or as near as noise could put it.
_ALIKE, _NOISE = 2.0, 5e-4
_LANES = 256


@jax.jit
def nearest_descriptors(queries: Array, candidates: Array, count: Array) -> tuple[Array, Array]:
    """For each unit descriptor (n, d), its nearest candidate, and about how many are much like it.

    Candidates are dealt into lanes, and only each lane's best is kept, so the table of all
    distances is never stored. Lookalikes are counted by lane, and the distance breaks ties.

    Args:
        candidates: A multiple of 256 rows, which are zero from `count` on.
    """
    blocks = candidates.reshape(-1, _LANES, candidates.shape[1])

    def add_block(index: Array, lanes: Array) -> Array:
        return jnp.maximum(lanes, matmul(queries, blocks[index].T))

    blank = jnp.zeros((len(queries), _LANES), queries.dtype)
    lanes = lax.fori_loop(0, -(-count // _LANES), add_block, blank)
    lane, best = jnp.argmax(lanes, 1), jnp.max(lanes, 1)

    def look_in_block(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        likeness = jnp.sum(blocks[index][lane] * queries, 1)
        return jnp.where(likeness > found[1], index, found[0]), jnp.maximum(likeness, found[1])

    first = jnp.zeros(len(queries), count.dtype), blank[:, 0]
    block, _ = lax.fori_loop(0, -(-count // _LANES), look_in_block, first)
    reach = _ALIKE * (1 - best[:, None]) + _NOISE
    lookalikes = jnp.sum(1 - lanes < reach, 1, dtype=best.dtype)
    return block * _LANES + lane.astype(block.dtype), lookalikes + 1 - best
