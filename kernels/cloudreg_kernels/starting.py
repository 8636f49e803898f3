"""Starting values for `refine`, for one problem, from the closed-form fit."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.batching import select
from cloudreg_kernels.closed_form import solve
from cloudreg_kernels.gauss_newton import Problem
from cloudreg_kernels.losses import SQUARED, majority_bound
from cloudreg_kernels.models import Model
from cloudreg_kernels.status import Status, has_transform
from cloudreg_kernels.transforms import Similarity

_TRIMMED_STEPS = 8


def from_points(
    problem: Problem, source: Array, target: Array, weights: Array, model: Model
) -> tuple[Similarity, Array]:
    """A start, and the status of the plain fit.

    For a robust loss the fit is repeated on the majority that it suits best (the concentration
    steps of least trimmed squares), so that blunders do not choose the minimum.
    """
    if problem.loss is SQUARED:
        plain = solve(source, target, weights, model=model)
        return plain.transform, plain.status

    def trim(carry: tuple[Similarity, Array], _: None) -> tuple[tuple[Similarity, Array], Array]:
        previous, kept = carry
        fit = solve(source, target, kept, model=model)
        better = (fit.status == Status.OK.value) | jnp.isnan(previous.scale)
        transform = select(better, fit.transform, previous)
        squares = problem.squares(transform)
        bound = majority_bound(squares, weights > 0, model.min_points)[0]
        return (transform, jnp.where(squares <= bound, weights, 0)), fit.status

    nothing = Similarity(*(jnp.full(s, jnp.nan, source.dtype) for s in ((), (3, 3), (3,))))
    (start, _), statuses = lax.scan(trim, (nothing, weights), length=1 + _TRIMMED_STEPS)
    return start, statuses[0]


def from_guess(
    problem: Problem, source: Array, target: Array, weights: Array, model: Model, guess: Array
) -> tuple[Similarity, Array]:
    """The same, given where an initial transform takes the source, (n, 3).

    The guess is first put into the model, so that fixed parameters are exact. A closed-form fit
    with the weights that the loss gives there replaces it if that costs less: Gauss-Newton alone
    would stall half a turn from the answer.
    """
    both = solve(
        jnp.stack([source, source]),
        jnp.stack([target, guess]),
        jnp.stack([weights] * 2),
        model=model,
    )
    plain, given = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    initial = select(has_transform(given.status), given.transform, plain.transform)
    squares = problem.squares(initial)
    leap = plain.transform
    if problem.loss is not SQUARED:
        leap = solve(source, target, weights * problem.loss_weights(squares), model=model).transform
    width = problem.width_squared(squares)
    lower = problem.cost(problem.squares(leap), width) < problem.cost(squares, width)
    status = jnp.where(given.status == Status.NOT_FINITE.value, given.status, plain.status)
    return select(lower, leap, initial), status
