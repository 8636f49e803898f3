"""Damped Gauss-Newton on a manifold, for one problem; callers `vmap` it.

A problem is a residual function and a way to step. The core knows nothing of what is fitted, so
control points, the conformal model and ICP share it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.batching import select
from cloudreg_kernels.core.transforms import matmul
from cloudreg_kernels.least_squares.losses import Loss
from cloudreg_kernels.numerics.vec3 import squared_lengths


@dataclass(frozen=True)
class Problem:
    """Minimise sum_i weights_i c^2 loss(|r_i|^2 / c^2)."""

    residuals: Callable[[Any], Array]  # parameters -> whitened residuals (n, k)
    # Parameters, step (unknowns,) -> parameters. A step of 1 should be a large change in each
    # of its entries: convergence is judged in those units.
    move: Callable[[Any, Array], Any]
    unknowns: int
    weights: Array  # (n,)
    loss: Loss
    # Squared lengths (n,) -> c^2. It is held during each step, and may change between steps.
    width_squared: Callable[[Array], Array]
    # Parameters, residuals, weights -> J^T W J and J^T W r, where there is a shorter way to them
    # than through J.
    shortcut: Callable[[Any, Array, Array], tuple[Array, Array]] | None = None

    def squares(self, parameters: Any) -> Array:
        return squared_lengths(self.residuals(parameters))

    def loss_weights(self, squares: Array) -> Array:
        return self.loss.weight(squares / self.width_squared(squares))

    def cost(self, squares: Array, width_squared: Array) -> Array:
        return jnp.sum(self.weights * self.loss.cost(squares / width_squared))


class Linearised(NamedTuple):
    normal: Array  # J^T W J
    gradient: Array  # J^T W r
    squares: Array


class _State(NamedTuple):
    parameters: Any
    damping: Array
    last_step: Array  # the size of the last step taken
    iterations: Array
    done: Array


def jacobian(problem: Problem, parameters: Any) -> tuple[Array, Array]:
    """The residuals (n, k), and their derivatives (unknowns, n, k) by a step."""
    zero = jnp.zeros(problem.unknowns, problem.weights.dtype)
    r, change = jax.linearize(lambda step: problem.residuals(problem.move(parameters, step)), zero)
    return r, jax.vmap(change)(jnp.eye(problem.unknowns, dtype=zero.dtype))


def linearise(problem: Problem, parameters: Any, weights: Array | None = None) -> Linearised:
    """The normal equations, with the loss's own weights unless others are given."""
    r = problem.residuals(parameters)
    squares = squared_lengths(r)
    if weights is None:
        weights = problem.weights * problem.loss_weights(squares)
    if problem.shortcut:
        return Linearised(*problem.shortcut(parameters, r, weights), squares)
    columns = jacobian(problem, parameters)[1]
    weighted = (columns * weights[:, None]).reshape(problem.unknowns, -1)
    normal = matmul(weighted, columns.reshape(problem.unknowns, -1).T)
    return Linearised(normal, matmul(weighted, r.reshape(-1)), squares)


def minimise(problem: Problem, start: Any, iterations: int) -> tuple[Any, Array]:
    """The parameters at a local minimum, and whether it was reached. Not differentiable itself.

    Steps are plain Gauss-Newton until one raises the cost; then Marquardt's damping sets in.
    """
    dtype = problem.weights.dtype
    eps = float(jnp.finfo(dtype).eps)
    small = eps**0.5  # a step below this changes the cost by less than its rounding

    def step(state: _State) -> _State:
        normal, gradient, squares = linearise(problem, state.parameters)
        diagonal = jnp.diag(normal)
        delta = -matmul(invert(normal + jnp.diag(state.damping * diagonal))[0], gradient)
        # Measured by what it does to the residuals, so that a free direction counts for nothing.
        size = jnp.sqrt(jnp.abs(jnp.sum(delta[:, None] * normal * delta)) / jnp.mean(diagonal))
        trial = problem.move(state.parameters, delta)
        width = problem.width_squared(squares)
        lower = problem.cost(problem.squares(trial), width) <= problem.cost(squares, width)
        accept = (lower & jnp.isfinite(size)) | (size < small)
        return _State(
            select(accept, trial, state.parameters),
            jnp.where(
                accept,
                state.damping / 10,
                jnp.maximum(state.damping * 10, 1e-3),
            ),
            jnp.where(accept, size, state.last_step),
            state.iterations + 1,
            (size < 4 * eps)
            | ((size < small) & (size >= state.last_step))
            | ~jnp.any(diagonal > 0),
        )

    first = _State(start, dtype.type(0), dtype.type(jnp.inf), jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(lambda s: ~s.done & (s.iterations < iterations), step, first)
    return last.parameters, last.last_step < small


def differentiable(problem: Problem, solution: Any) -> Any:
    """`solution` again, with derivatives by the implicit function theorem.

    They are those of the point where the cost's gradient vanishes, with respect to whatever the
    problem's functions close over. They use the full Hessian, and follow a width that comes from
    the data. A direction that the data leave free gets none.
    """
    solution = lax.stop_gradient(solution)
    # Under `vmap`, custom_root's second derivative needs a start that is batched like the rest.
    zero = jnp.full(problem.unknowns, 0 * jax.tree.leaves(solution)[0].ravel()[0])

    def gradient(step: Array) -> Array:
        squares, pull = jax.vjp(lambda s: problem.squares(problem.move(solution, s)), step)
        return pull(problem.weights * problem.loss_weights(squares))[0]

    def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
        return matmul(invert(jax.jacfwd(linear)(zero))[0], value)

    return problem.move(solution, lax.custom_root(gradient, zero, lambda _, x: x, solve_linear))


def invert(normal: Array) -> tuple[Array, Array]:
    """The inverse of a small normal matrix, and whether it is regular.

    Gauss-Jordan elimination. An unknown whose pivot vanishes is held at zero. LAPACK is avoided
    on purpose: on a CPU, two batched calls at once can wait on each other's threads for ever.
    """
    diagonal = jnp.abs(jnp.diag(lax.stop_gradient(normal)))
    floors = 16 * float(jnp.finfo(normal.dtype).eps) * (4 * diagonal + jnp.mean(diagonal))

    def eliminate(a: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        k, floor = step
        regular = jnp.abs(a[k, k]) > floor
        inverse = jnp.where(regular, 1 / jnp.where(regular, a[k, k], 1), 0)
        here = jnp.arange(len(a)) == k
        row, column = jnp.where(here, 1, a[k]) * inverse, jnp.where(here, -1, a[:, k])
        return jnp.where(here[:, None] | here, 0, a) - column[:, None] * row, regular

    result, regular = lax.scan(eliminate, normal, (jnp.arange(len(normal)), floors))
    return result, regular.all()
