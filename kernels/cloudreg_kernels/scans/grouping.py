"""Rows that share a key, brought together by a hash table and not by sorting. It needs int64.

Tables have a power of two of rows, of which only the first `count` are read. Each scatter is a
minimum or a sum of integers, so the result does not depend on the order of a GPU's threads.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.numerics.counting import running_count
from cloudreg_kernels.numerics.rows import rows_of

State = TypeVar("State")

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_TILE = 1 << 13  # rows, on a CPU


class Tile(NamedTuple):
    start: Array
    size: int

    @property
    def rows(self) -> Array:
        return self.start + jnp.arange(self.size, dtype=jnp.int32)

    def of(self, table: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(
            table, self.start, self.size, axis, allow_negative_indices=False
        )

    def into(self, table: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            table, part, self.start, 0, allow_negative_indices=False
        )


def over_tiles(
    step: Callable[[State, Tile], State], state: State, rows: int, count: Array
) -> State:
    """The state after a step for each tile that holds some of the first `count` of the rows."""
    size = min(_TILE, rows) if on_cpu() else rows
    return lax.fori_loop(
        np.int32(0), -(-count // size), lambda k, state: step(state, Tile(k * size, size)), state
    )


def added(table: Array, rows: Array, terms: Array) -> Array:
    """The table with the terms added to those rows. Rows beyond it are dropped."""
    return table.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def first_rows(keys: Array, count: Array) -> Array:
    """For each unsigned key (n,), the first row that has it.

    In a round, each slot goes to the first row that asks for it, which settles all rows with that
    row's key. The others try again with another hash. At the usual load, three rounds settle all.
    """
    size = len(keys)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        firsts, factor, _ = state

        def slots(tile: Tile) -> Array:
            return (tile.of(keys) * factor >> 65 - size.bit_length()).astype(jnp.int32)

        def ask(owners: Array, tile: Tile) -> Array:
            asking = jnp.where(tile.of(firsts) < size, size - 1, tile.rows)
            return owners.at[slots(tile)].min(
                asking, mode="promise_in_bounds", wrap_negative_indices=False
            )

        def settle(state: tuple[Array, Array], tile: Tile) -> tuple[Array, Array]:
            firsts, is_open = state
            owner = rows_of(owners, slots(tile))
            found = jnp.where(rows_of(keys, owner) == tile.of(keys), owner, size)
            firsts = tile.into(firsts, jnp.minimum(tile.of(firsts), found))
            return firsts, is_open | (tile.of(firsts).max() == size)

        owners = over_tiles(ask, jnp.full(size, size - 1, jnp.int32), size, count)
        firsts, is_open = over_tiles(settle, (firsts, jnp.bool_(False)), size, count)
        return firsts, factor * GOLDEN, is_open

    start = jnp.full(size, size, jnp.int32), jnp.asarray(GOLDEN), jnp.bool_(True)
    return lax.while_loop(lambda state: state[2], one_round, start)[0]


class Groups(NamedTuple):
    numbers: Array  # (n,) of the group whose first row this is; `most` or more for the other rows
    firsts: Array  # (most,) the first row of each group
    found: Array  # how many groups there are


def numbered(is_kept: Callable[[Tile], Array], rows: int, count: Array, most: int) -> Groups:
    """Up to `most` groups, in the order of their first rows.

    Args:
        is_kept: For each row of a tile, whether it is the first of a group that is wanted.
    """

    def step(groups: Groups, tile: Tile) -> Groups:
        kept = is_kept(tile)
        counts = groups.found + running_count(kept)
        numbers = jnp.where(kept, counts - 1, most)
        firsts = added(groups.firsts, numbers, tile.rows)
        return Groups(tile.into(groups.numbers, numbers), firsts, counts[-1])

    none = Groups(jnp.zeros(rows, jnp.int32), jnp.zeros(most, jnp.int32), jnp.int32(0))
    groups = over_tiles(step, none, rows, count)
    return groups._replace(found=jnp.minimum(groups.found, most))
