"""Starting values for the adjustment of one problem, from a closed-form fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.core.batching import select
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import AnyArray, Similarity
from cloudreg_kernels.least_squares.gauss_newton import Problem
from cloudreg_kernels.least_squares.losses import SQUARED, majority_bound

FitTo = Callable[[Array, Array], Fit]  # target points and weights -> the source's fit to them

_TRIMMED_STEPS = 8


def from_points(
    problem: Problem, fit_to: FitTo, target: Array, min_points: int
) -> tuple[Any, AnyArray]:
    """A start, and the status of the plain fit.

    For a robust loss the fit is repeated on the majority that it suits best (the concentration
    steps of least trimmed squares), so that blunders do not choose the minimum.
    """
    weights = problem.weights
    if problem.loss is SQUARED:
        plain = fit_to(target, weights)
        return plain.transform, plain.status

    def trim(carry: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], AnyArray]:
        previous, kept = carry
        fit = fit_to(target, kept)
        better = (fit.status == Status.OK.value) | jnp.isnan(previous.scale)
        transform = select(better, fit.transform, previous)
        squares = problem.squares(transform)
        bound = majority_bound(squares, weights > 0, min_points)[0]
        return (transform, jnp.where(squares <= bound, weights, 0)), fit.status

    shapes = jax.eval_shape(fit_to, target, weights).transform
    nothing = jax.tree.map(lambda s: jnp.full(s.shape, jnp.nan, s.dtype), shapes)
    (start, _), statuses = lax.scan(trim, (nothing, weights), length=1 + _TRIMMED_STEPS)
    return start, statuses[0]


def from_guess(
    problem: Problem, fit_to: FitTo, target: Array, guess: Array
) -> tuple[Similarity, Array]:
    """A start and a status, given the points (n, 3) to which an initial transform takes the source.

    The guess is first put into the model, so that fixed parameters are exact. A closed-form fit
    with the weights that the loss gives there replaces it if that costs less: Gauss-Newton alone
    would stall half a turn from the answer.
    """
    both = jax.vmap(fit_to, (0, None))(jnp.stack([target, guess]), problem.weights)
    plain, given = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    initial = select(has_transform(given.status), given.transform, plain.transform)
    squares = problem.squares(initial)
    leap = plain.transform
    if problem.loss is not SQUARED:
        leap = fit_to(target, problem.weights * problem.loss_weights(squares)).transform
    width = problem.width_squared(squares)
    lower = problem.cost(problem.squares(leap), width) < problem.cost(squares, width)
    status = jnp.where(given.status == Status.NOT_FINITE.value, given.status, plain.status)
    return select(lower, leap, initial), status
