"""Starting values for a batch of adjustments, from closed-form fits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.least_squares.chart import Pose
from cloudreg_kernels.least_squares.gauss_newton import Problem
from cloudreg_kernels.least_squares.losses import SQUARED, majority_bound
from cloudreg_kernels.numerics.fusion import chosen

# Target points and weights -> the source's fit to them, and its status.
FitTo = Callable[[Array, Array], tuple[Pose, Array]]

_TRIMMED_STEPS = 8


class _Trimming(NamedTuple):
    transform: Pose
    status: Array  # of the plain fit
    kept: Array  # the weights for the next fit
    going: Array
    count: Array  # type: ignore[assignment]


def from_points(
    problem: Problem, fit_to: FitTo, target: Array, min_points: int, harmless: Array | None = None
) -> tuple[Pose, Array]:
    """A start, and the status of the plain fit.

    For a robust loss the fit is repeated on the majority that it suits best (the concentration
    steps of least trimmed squares), so that blunders do not choose the minimum.

    Args:
        harmless: A squared length (..., 1). The plain fit will do if it leaves none longer.
    """
    weights, counted = problem.weights, problem.weights > 0
    if problem.loss is SQUARED:
        return fit_to(target, weights)
    fit_to = jax.jit(fit_to)  # traced once, for the shapes and for the loop

    def majority(squares: Array) -> Array:
        return jnp.where(squares <= majority_bound(squares, counted, min_points)[0], weights, 0)

    def trim(state: _Trimming) -> _Trimming:
        fit, status = fit_to(target, state.kept)
        is_first = state.count == 0
        better = is_first | (state.going & (status == Status.OK.value))
        transform = chosen(better, fit, state.transform)
        squares, going = problem.squares(transform), better
        if harmless is not None:
            going &= ~is_first | jnp.any(counted & (squares > harmless), -1)
        kept = lax.cond(going.any(), majority, lambda _: state.kept, squares)
        going &= jnp.any(kept != state.kept, -1)
        status = jnp.where(is_first, status, state.status)
        return _Trimming(transform, status, kept, going, state.count + 1)

    shapes = jax.eval_shape(fit_to, target, weights)
    nothing, status = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    first = _Trimming(nothing, status, weights, status == 0, jnp.int32(0))
    last = lax.while_loop(
        lambda s: s.going.any() & (s.count <= _TRIMMED_STEPS), trim, varying_like(first, target)
    )
    return last.transform, last.status


def from_guess(problem: Problem, fit_to: FitTo, target: Array, guess: Array) -> tuple[Pose, Array]:
    """A start and a status, given the points to which an initial transform takes the source.

    The guess is first put into the model, so that fixed parameters are exact. A closed-form fit
    with the weights that the loss gives there replaces it if that costs less: Gauss-Newton alone
    would stall half a turn from the answer.
    """
    both = lax.map(lambda points: fit_to(points, problem.weights), jnp.stack([target, guess]))
    (plain, status), (given, given_status) = (
        jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2)
    )
    initial = chosen(has_transform(given_status), given, plain)
    squares, leap = problem.squares(initial), plain
    if problem.loss is not SQUARED:
        leap, _ = fit_to(target, problem.weights * problem.loss_weights(squares))
    width = problem.width_squared(squares)
    lower = problem.cost(problem.squares(leap), width) < problem.cost(squares, width)
    status = jnp.where(given_status == Status.NOT_FINITE.value, given_status, status)
    return chosen(lower, leap, initial), status
