"""Control over which loops XLA fuses. Neither function changes a value.

On a CPU, XLA emits one loop per output and repeats in each whatever cheap arithmetic leads to
it. For a long formula with many outputs, that multiplies the work.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# Longer sums go block by block: one running float32 sum would lose digits, and use one core.
_BLOCK = 1024


def stored(values: Tree) -> Tree:
    """Numeric arrays that are computed once and kept, whatever reads them later.

    Use it too on a value that cancels or decides a branch: two copies of a formula may be
    rounded differently, and then disagree.
    """
    return jax.tree.map(_stored, values)


@jax.custom_jvp
def _stored(x: Array) -> Array:
    # JAX 0.10 drops barriers before it fuses, but never repeats a division. The inner barrier
    # hides the divisor until then; afterwards the code generator sees 1, and emits nothing.
    ones = lax.full_like(x, 1)
    ones = lax.select(lax.eq(x, ones), ones, ones)  # so that `vmap` gives it the full shape too
    return lax.optimization_barrier(lax.div(x, lax.optimization_barrier(ones)))


@_stored.defjvp
def _stored_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _stored(*primals), tangents[0]


@jax.custom_jvp
def sum_together(terms: Sequence[Array]) -> list[Array]:
    """Each term summed over its last axis, in one loop that reads the inputs once."""
    *batch, n = terms[0].shape
    if n > 2 * _BLOCK:
        whole = n // _BLOCK * _BLOCK
        blocks = [term[..., :whole].reshape(*batch, n // _BLOCK, _BLOCK) for term in terms]
        rest = sum_together([term[..., whole:] for term in terms])
        return [a + b for a, b in zip(sum_together(sum_together(blocks)), rest)]
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(lax.add, a, b)), (len(batch),))


@sum_together.defjvp
def _sum_together_jvp(
    primals: tuple[Sequence[Array]], tangents: tuple[Sequence[Array]]
) -> tuple[list[Array], list[Array]]:
    return sum_together(*primals), [tangent.sum(-1) for tangent in tangents[0]]
