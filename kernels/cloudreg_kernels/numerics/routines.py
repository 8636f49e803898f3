"""Code that branches for each item, as a search does. None of this changes a value.

XLA on a CPU spends about a microsecond on each step of a loop, unless it compiles the whole loop as
one routine. It does that by itself only for the smallest, but takes a hint.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from cloudreg_kernels.core.batching import map_tiles, on_cpu, select

Tree = TypeVar("Tree")


def natively(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, as one routine on one core of a CPU. It has no derivative.

    It must hold nothing that XLA hands to a library: no sort, scatter, FFT or matrix product, and
    no `sum` or `min` of thousands of numbers. The reductions of `fusion` are safe.
    """
    if not on_cpu():
        return function(*lax.stop_gradient(arguments))

    @jax.jit
    def reading_all(*arguments: Any) -> tuple[Tree, Any]:
        # XLA aborts on a routine that leaves an argument unread, as it would one that is constant.
        return function(*arguments), [x.ravel()[:1] for x in jax.tree.leaves(arguments)]

    @sequential_vmap  # a batch axis would turn its updates into scatters
    def routine(*arguments: Any) -> tuple[Tree, Any]:
        arguments = lax.optimization_barrier(arguments)
        return set_xla_metadata(reading_all(*arguments), xla_cpu_small_call=True, inlineable=False)

    return routine(*lax.stop_gradient(arguments))[0]


def either(condition: Array, wanted: Callable[[], Tree], other: Callable[[], Tree]) -> Tree:
    """A branch for one item of `each_item`. Items that go in step take both sides.

    There `lax.cond` would also give each item a copy of all that the sides read.
    """
    if on_cpu():
        return lax.cond(condition, wanted, other)
    return select(condition, wanted(), other())


def each_item(function: Callable[[Any, Any], Tree], items: Any, shared: Any, at_once: int) -> Tree:
    """`function(item, shared)` along the first axis of `items`, with no derivative.

    A CPU takes one after the other, `natively`. A GPU takes `at_once` of them in step.
    """

    def over_all(items: Any, shared: Any) -> Tree:
        if on_cpu():
            return lax.map(lambda item: function(item, shared), items)
        return map_tiles(jax.vmap(lambda item: function(item, shared)), items, at_once)

    if not len(jax.tree.leaves(items)[0]):
        return jax.vmap(function, (0, None))(*lax.stop_gradient((items, shared)))
    return natively(over_all, items, shared)
