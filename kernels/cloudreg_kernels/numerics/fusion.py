"""Control over which loops XLA fuses. None of this changes a value.

On a CPU, XLA emits one loop per output and repeats in each whatever cheap arithmetic leads to
it. For a long formula with many outputs, that multiplies the work. A GPU needs other help, and each
function here is lowered for the platform at hand.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cloudreg_kernels.core.sharding import varying_like

Tree = TypeVar("Tree")

# Longer sums go block by block: one running float32 sum would lose digits, and use one core.
_BLOCK = 1024
_WARP = 32  # threads of a GPU that go in step
_EMPTY, _RAW, _DONE = np.arange(3, dtype=np.int32)


def in_one_loop(formula: Callable[..., Tree], *arguments: Any) -> Tree:
    """An element-wise `formula`, with all its outputs from one pass. It has no derivative.

    A GPU's compiler fuses such a formula by itself, so only a CPU gets special treatment.

    Args:
        formula: The same object is traced only once for each shape.
        arguments: Pytrees of float arrays of one shape and dtype. Outputs may be small integers.
    """
    return lax.platform_dependent(
        *lax.stop_gradient(arguments), cpu=partial(as_reduction, formula), default=jax.jit(formula)
    )


def chosen(condition: Array, wanted: Tree, other: Tree) -> Tree:
    """`where` for pytrees of float arrays of the condition's shape, in one loop."""
    return in_one_loop(_chosen, condition.astype(jax.tree.leaves(wanted)[0].dtype), wanted, other)


def _chosen(flag: Array, wanted: Tree, other: Tree) -> Tree:
    return where(flag > 0, wanted, other)


def where(condition: Array, wanted: Tree, other: Tree) -> Tree:
    """The same inside a formula that is one loop already."""
    return jax.tree.map(partial(lax.select, condition), wanted, other)


def as_reduction(formula: Callable[..., Tree], *arguments: Any) -> Tree:
    """`formula(*arguments)`, computed as the reducer of two copies of its input.

    The only loop with several outputs that XLA emits for a CPU is a reduction. In whatever order
    the copies are joined with each other and with the empty value, one step has a raw copy on its
    right, and that step does the work. XLA promises nothing for a reducer that is not commutative,
    so a test compares this with the plain formula.
    """
    inputs, structure = jax.tree.flatten(arguments)
    shape, dtype = inputs[0].shape, inputs[0].dtype
    # As a call, the formula is spared a pass of the compiler that walks every path through it.
    call = jax.jit(formula)

    def scalar(leaves: list[Any]) -> Tree:
        return call(*jax.tree.unflatten(structure, leaves))

    wanted = jax.eval_shape(scalar, [jax.ShapeDtypeStruct((), dtype)] * len(inputs))
    kinds, layout = jax.tree.flatten(wanted)
    zeros = [np.zeros((), dtype)] * max(len(inputs), len(kinds))

    def join(left: list[Array], right: list[Array]) -> list[Array]:
        outputs = [a.astype(dtype) for a in jax.tree.leaves(scalar(right[1:][: len(inputs)]))]
        raw, empty = right[0] == _RAW, right[0] == _EMPTY
        done = [_DONE, *outputs, *zeros[len(outputs) :]]
        return [lax.select(raw, a, lax.select(empty, b, c)) for a, b, c in zip(done, left, right)]

    slots = [_RAW, *inputs, *zeros[len(inputs) :]]
    twice = [jnp.broadcast_to(jnp.asarray(slot)[..., None], (*shape, 2)) for slot in slots]
    results = lax.optimization_barrier(_reduced(twice, [_EMPTY, *zeros], join))
    return jax.tree.unflatten(layout, [a.astype(kind.dtype) for a, kind in zip(results[1:], kinds)])


@jax.custom_jvp
def stored_together(values: Tree) -> Tree:
    """`stored`, in one pass, for float arrays of one shape that share their arithmetic."""
    return in_one_loop(lambda same: same, values)


@stored_together.defjvp
def _stored_together_jvp(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
    return stored_together(*primals), tangents[0]


def stored(values: Tree) -> Tree:
    """Numeric arrays that a CPU computes once and keeps, whatever reads them later."""
    return jax.tree.map(partial(_stored_p.bind, is_linear=False), values)


def stored_change(tangents: Tree) -> Tree:
    """`stored` for tangents. It holds in the reverse pass too."""
    return jax.tree.map(partial(_stored_p.bind, is_linear=True), tangents)


def _divided_by_one(x: Array, is_linear: bool) -> Array:
    # JAX 0.10 drops barriers before it fuses, but never repeats a division. The inner barrier
    # hides the divisor until then; afterwards the code generator sees 1, and emits nothing.
    quotient = lax.div(x, lax.optimization_barrier(lax.full_like(x, 1)))
    return quotient if is_linear else lax.optimization_barrier(quotient)


# As a primitive, it depends on the platform with no branches to trace.
_stored_p = Primitive("stored")
_stored_p.def_impl(lambda x, is_linear: x)
_stored_p.def_abstract_eval(lambda x, is_linear: x)
mlir.register_lowering(_stored_p, lambda _, x, is_linear: [x])
mlir.register_lowering(_stored_p, mlir.lower_fun(_divided_by_one, multiple_results=False), "cpu")
batching.defvectorized(_stored_p)
ad.defjvp(_stored_p, lambda change, _, is_linear: stored_change(change) if is_linear else change)
ad.primitive_transposes[_stored_p] = lambda change, _, is_linear: [
    stored_change(ad.instantiate_zeros(change))
]


def boundary(values: Tree) -> Tree:
    """Arrays at which one launch of a GPU ends and the next begins."""
    return lax.platform_dependent(values, cpu=lambda same: same, default=lax.optimization_barrier)


def apart(flag: Array, function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, with nothing fused into it or out of it, as `stored` cannot ensure.

    Args:
        flag: Any boolean that the compiler does not know.
    """

    def branching(*arguments: Any) -> Tree:
        return lax.cond(flag, function, function, *arguments)

    return lax.platform_dependent(*arguments, cpu=branching, default=function)


def columns_less(points: Array, origin: Sequence[Array]) -> list[Array]:
    """The three columns (..., n) of points (..., n, 3), each less its origin (...,)."""

    def each_alone(points: Array, origin: Sequence[Array]) -> list[Array]:
        return [points[..., k] - own[..., None] for k, own in enumerate(origin)]

    def together(points: Array, origin: Sequence[Array]) -> list[Array]:
        # Only so does a GPU's compiler read the points once, in the loop that sums them.
        return _every(
            3, lax.collapse(points - jnp.stack(origin, -1)[..., None, :], points.ndim - 2)
        )

    return lax.platform_dependent(points, origin, cpu=each_alone, default=together)


def entries(array: Array, axes: int) -> list[Array]:
    """An array for each entry of its last few axes, in the shape of the others."""
    batch, last = array.shape[: array.ndim - axes], array.shape[array.ndim - axes :]

    def each_alone(array: Array) -> list[Array]:
        # Strided, they would make a CPU store points that it could compute where they are read.
        return [array[(..., *index)] for index in np.ndindex(last)]

    def strided(array: Array) -> list[Array]:
        return [own.reshape(batch) for own in _every(math.prod(last), array.ravel())]

    return lax.platform_dependent(array, cpu=each_alone, default=strided)


def _every(step: int, array: Array) -> list[Array]:
    """Strided slices, since a GPU's compiler does not fuse across the reshape of a plain one."""
    return [lax.slice_in_dim(array, min(k, array.shape[-1]), None, step, -1) for k in range(step)]


def _reduced(arrays: list[Array], first: list[Any], join: Callable[..., Any]) -> list[Array]:
    """One reduction of them all, over the last axis."""
    return lax.reduce(varying_like(arrays, arrays), first, join, [arrays[0].ndim - 1])


def least_together(values: Sequence[Array]) -> list[Array]:
    """The minimum of each over its last axis, in one loop."""
    first = [_largest(own.dtype) for own in values]
    return _reduced(list(values), first, lambda a, b: list(map(lax.min, a, b)))


def _largest(dtype: np.dtype) -> np.ndarray:
    return np.array(np.inf if dtype.kind == "f" else np.iinfo(dtype).max, dtype)


def sum_and_least(terms: Array, values: Array) -> tuple[Array, Array]:
    """The sum of the one and the minimum of the other over the last axis, in one loop.

    XLA would compile three or four for each. For integers, the loop vectorises.
    """
    first = [np.zeros((), terms.dtype), _largest(values.dtype)]
    total, least = _reduced([terms, values], first, lambda a, b: [a[0] + b[0], lax.min(a[1], b[1])])
    return total, least


@jax.custom_jvp
def sum_together(terms: Sequence[Array]) -> list[Array]:
    """Each term summed over its last axis, in one loop that reads the inputs once."""
    *batch, n = terms[0].shape
    if n > 2 * _BLOCK:
        whole = n // _BLOCK * _BLOCK
        blocks = [term[..., :whole].reshape(*batch, n // _BLOCK, _BLOCK) for term in terms]
        rest = sum_together([term[..., whole:] for term in terms])
        return [a + b for a, b in zip(sum_together(sum_together(blocks)), rest)]
    if n < _WARP and n & n - 1:
        return lax.platform_dependent(list(terms), cpu=_summed, default=_summed_by_warps)
    return _summed(list(terms))


def _summed(terms: list[Array]) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return _reduced(terms, zeros, lambda a, b: list(map(lax.add, a, b)))


def _summed_by_warps(terms: list[Array]) -> list[Array]:
    """With zeros up to a power of two. Else one thread reads each row, and far from the next."""
    *batch, n = terms[0].shape
    widths = [(0, 0, 0)] * len(batch) + [(0, (1 << n.bit_length()) - n, 0)]
    return _summed([lax.pad(term, np.zeros((), term.dtype), widths) for term in terms])


@sum_together.defjvp
def _sum_together_jvp(
    primals: tuple[Sequence[Array]], tangents: tuple[Sequence[Array]]
) -> tuple[list[Array], list[Array]]:
    return sum_together(*primals), [tangent.sum(-1) for tangent in tangents[0]]
