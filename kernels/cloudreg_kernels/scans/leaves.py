"""Each point's 16 nearest among those of the leaves round its own, with no branch and no tree.

A leaf is 16 points that lie together. The distances to one leaf at a time go through a sorting
network, and are merged with the best so far. Each carries the number of its point in its last bits.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.numerics.fusion import in_one_loop

SIZE = 16
_NUMBER = 511  # the bits that number a point among those of up to 32 leaves


def nearest(leaves: Array, near: Array) -> tuple[Array, Array]:
    """The neighbours (SIZE, m, SIZE) of the points of m leaves, from the nearest, as flat indices.

    Distances are compared to four digits. The second result holds their squares.

    Args:
        leaves: All the points, (leaves, SIZE, 3) in float32. Padding must be far from the rest.
        near: (visits, m) the leaves to look in, each leaf's own first.
    """
    queries = vec3.split(leaves[near[0]])
    shape, visits = queries[0].shape, jnp.arange(len(near), dtype=jnp.float32)

    def visit(best: list[Array], step: tuple[Array, Array]) -> tuple[list[Array], None]:
        leaf, number = step
        others = [[leaf[:, k, axis, None] for axis in range(3)] for k in range(SIZE)]
        others = [[jnp.broadcast_to(along, shape) for along in point] for point in others]
        return in_one_loop(_merged, best, queries, others, jnp.broadcast_to(number, shape)), None

    nothing = [jnp.full(shape, np.finfo(np.float32).max)] * SIZE
    squares = jnp.stack(lax.scan(visit, nothing, (leaves[near], visits * SIZE))[0])
    numbers = lax.bitcast_convert_type(squares, jnp.int32) & _NUMBER
    leaf = jnp.take_along_axis(near.T[None], numbers >> 4, -1, mode="clip")
    return leaf * SIZE + (numbers & SIZE - 1), squares


def _merged(best: Vec, query: Vec, others: list[Vec], first: Array) -> list[Array]:
    """The SIZE least, in order, of the `best` and of the squared distances to the others."""
    numbers, new = first.astype(jnp.int32), []
    for k, other in enumerate(others):
        gap = vec3.subtract(other, query)
        new.append(lax.bitcast_convert_type(vec3.dot(gap, gap), jnp.int32) & ~_NUMBER | numbers + k)
    # As integers, floats that are not negative keep their order, and no NaN needs care.
    old = [lax.bitcast_convert_type(square, jnp.int32) for square in best]
    new = _through(_sorting(0, SIZE), new)
    # These first rise and then fall, which Batcher's shorter network sorts.
    least = [lax.min(a, b) for a, b in zip(old, reversed(new))]
    halves = ((k, k + gap) for gap in (8, 4, 2, 1) for k in range(SIZE) if not k & gap)
    return [lax.bitcast_convert_type(square, jnp.float32) for square in _through(halves, least)]


def _through(network: Iterator[tuple[int, int]], values: list[Array]) -> list[Array]:
    for i, j in network:
        values[i], values[j] = lax.min(values[i], values[j]), lax.max(values[i], values[j])
    return values


def _sorting(start: int, size: int) -> Iterator[tuple[int, int]]:
    """The comparisons of Batcher's odd-even merge sort."""

    def merging(first: int, step: int) -> Iterator[tuple[int, int]]:
        if 2 * step >= size:
            yield first, first + step
            return
        yield from merging(first, 2 * step)
        yield from merging(first + step, 2 * step)
        yield from ((k, k + step) for k in range(first + step, start + size - step, 2 * step))

    if size > 1:
        yield from _sorting(start, size // 2)
        yield from _sorting(start + size // 2, size // 2)
        yield from merging(start, 1)
