"""The exact search of a `Tree`: depth first, the nearest child first, and none beyond the best."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import Budget, tile_size
from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.neighbours.tree import Tree
from cloudreg_kernels.numerics.fusion import sum_and_least
from cloudreg_kernels.numerics.routines import each_item, either

BYTES_A_QUERY = 1 << 15  # on a GPU, should it store the node that each query looks at
_NONE = np.int32(2**31 - 1)


class _Best(NamedTuple):
    """The nearest so far, in order. For several, one that is nearer than any comes first."""

    squares: Array
    rows: Array


@partial(jax.jit, static_argnames="k")
def search(tree: Tree, clouds: Array, queries: Array, reach: Array, k: int) -> Array:
    """The rows (m, k) of each query's nearest points, from the nearest; -1 where there is none.

    Rows count through the leaves of all the clouds.

    Args:
        clouds: (m,) or (), the cloud in which each of the queries (m, 3) is looked for.
        reach: (m,) or (). Points at this distance or beyond do not count.
    """
    queries, shape = queries.astype(tree.leaves.dtype), queries.shape[:1]
    bounds = jnp.where(vec3.squared_lengths(queries) < jnp.inf, reach * reach, 0)
    items = jnp.broadcast_to(clouds, shape), queries, bounds.astype(queries.dtype)
    return each_item(partial(_nearest, k=k), items, tree, tile_size(Budget(BYTES_A_QUERY // 16), 1))


def _nearest(item: tuple[Array, Array, Array], tree: Tree, k: int) -> Array:
    cloud, query, bound = item
    first = jnp.where(np.arange(k + (k > 1)) < (k > 1), -1, bound)
    none = varying_like(_Best(first, jnp.full(first.shape, -1, jnp.int32)), (item, tree))
    return either(bound > 0, lambda: _visit(tree, 0, cloud, query, none), lambda: none).rows[-k:]


def _visit(tree: Tree, level: int, node: Array, query: Array, best: _Best) -> _Best:
    is_leaf = level == len(tree.boxes)
    width = (tree.leaves if is_leaf else tree.boxes[level][0]).shape[2]

    def squares() -> Array:
        if is_leaf:
            return _squares(_at(tree.leaves, node), query)
        low, high = tree.boxes[level]
        return _squares_to_boxes(_at(low, node), _at(high, node), query)

    def following(last: Array, best: _Best) -> tuple[Array, Array]:
        """How many more children are near enough, and the next one's key. Keys are rough."""
        own = squares()
        # As integers, floats that are not negative keep their order.
        keys = lax.bitcast_convert_type(own.astype(jnp.float32), jnp.int32)
        keys = keys & -width | lax.iota(jnp.int32, width)
        is_open = (own < best.squares[-1]) & (keys > last)
        return sum_and_least(is_open.astype(jnp.int32), jnp.where(is_open, keys, _NONE))

    def step(state: tuple[Array, Array, _Best]) -> tuple[Array, Array, _Best]:
        left, key, best = state
        child = key & width - 1
        if is_leaf:
            point = _at(_at(tree.leaves, node), child, 1)
            best = _with(best, _squares(point, query), node * width + child)
        else:
            best = _visit(tree, level + 1, node * width + child, query, best)
        left, key = either(left > 1, lambda: following(key, best), lambda: (left - 1, key))
        return left, key, best

    return lax.while_loop(lambda x: x[0] > 0, step, (*following(jnp.int32(-1), best), best))[2]


def _with(best: _Best, square: Array, row: Array) -> _Best:
    """The point is put in its place, and the farthest drops out."""
    if len(best.rows) == 1:
        return _Best(square[None], row[None])
    stays, is_here = best.squares[1:] <= square, best.squares[:-1] <= square

    def shifted(old: Array, new: Array) -> Array:
        return lax.dynamic_update_slice(
            old, jnp.where(stays, old[1:], jnp.where(is_here, new, old[:-1])), [1]
        )

    return _Best(shifted(best.squares, square), shifted(best.rows, row))


def _squares(points: Array, query: Array) -> Array:
    gaps = vec3.subtract(list(points), list(query))
    return vec3.dot(gaps, gaps)


def _squares_to_boxes(low: Array, high: Array, query: Array) -> Array:
    def larger(a: Array, b: Any) -> Array:
        return jnp.where(a > b, a, b)  # one instruction, where `maximum` minds NaN

    gaps = [larger(larger(a - x, x - b), 0) for a, b, x in zip(low, high, query)]
    return vec3.dot(gaps, gaps)


def _at(table: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(table, index, axis, False, allow_negative_indices=False)
