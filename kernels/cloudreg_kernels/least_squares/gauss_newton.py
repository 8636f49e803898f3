"""Damped Gauss-Newton for a batch of problems, which take their steps together.

An iteration is two loops: one over the points for the normal equations, and one over the problems
that solves them and takes the step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.differential import Equations, Weighing
from cloudreg_kernels.least_squares.losses import SQUARED, Loss
from cloudreg_kernels.numerics import elimination
from cloudreg_kernels.numerics.fusion import in_one_loop, where

_ENOUGH = 1e-12  # of the radius: what the steps that are still to come may add up to
_NEAR = 0.5  # widths of the loss, by which the last step moved the residuals


@dataclass(frozen=True)
class Problem:
    """Minimise sum_i weights_i c^2 loss(|r_i|^2 / c^2)."""

    residuals: Callable[[Pose], Vec]  # whitened; (..., n) for each axis
    equations: Callable[[Pose, Weighing], Equations]
    chart: Chart
    weights: Array  # (..., n)
    loss: Loss
    # Squared lengths (..., n) -> c^2 (..., 1). It is held during a step, and may then change.
    width_squared: Callable[[Array], Array]

    def squares(self, pose: Pose) -> Array:
        r = self.residuals(pose)
        return vec3.dot(r, r)

    def loss_weights(self, squares: Array) -> Array:
        return self.loss.weight(squares / self.width_squared(squares))

    def cost(self, squares: Array, width_squared: Array) -> Array:
        return jnp.sum(self.weights * self.loss.cost(squares / width_squared), -1)


class _State(NamedTuple):
    """Of each problem. Flags are 0 or 1."""

    trial: Pose  # to be looked at next
    accepted: Pose  # from which the step to that was taken
    cost: Array  # of the latter; infinity if there is no step to judge
    width_squared: Array  # with which that cost was found
    damping: Array
    last_step: Array  # the size of that step, or infinity
    is_near: Array  # whether it was so short that the loss's curvature may be used
    done: Array


def minimise(problem: Problem, start: Pose, iterations: int) -> tuple[Pose, Array]:
    """The pose at a local minimum, and whether it was reached. Not differentiable itself.

    Steps are plain Gauss-Newton until one raises the cost; then Marquardt's damping sets in. Near
    the minimum the loss's curvature is taken in too, since reweighting alone converges slowly.
    """
    weights, loss = problem.weights, problem.loss
    update = _update(problem.chart)

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, count = carry
        squares, width = problem.squares(state.trial), state.width_squared[..., None]
        weighing = Weighing(weights, None, (weights * squares, weights))
        if loss is not SQUARED:
            former, width = squares * (1 / width), problem.width_squared(squares)
            z = squares * (1 / width)
            share = loss.weight(z)
            bends = loss.slope(z, share) * (2 * state.is_near[..., None] / width)
            costs = weights * loss.cost(former), weights * loss.cost(z), weights
            weighing = Weighing(weights * share, weights * bends, costs)
        equations = problem.equations(state.trial, weighing)
        return in_one_loop(update, state, equations, width[..., 0]), count + 1

    zero = jnp.zeros_like(start.scale)
    first = _State(start, start, zero + jnp.inf, zero + 1, zero, zero + jnp.inf, zero, zero)
    last, _ = lax.while_loop(
        lambda carry: (carry[0].done.min() == 0) & (carry[1] < iterations),
        step,
        (first, jnp.int32(0)),
    )
    return last.accepted, last.last_step < _small(zero)


def _small(like: Array) -> float:
    """A step below this changes the cost by less than its rounding."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


@cache
def _update(chart: Chart) -> Callable[[_State, Equations, Array], _State]:
    def update(state: _State, equations: Equations, width_squared: Array) -> _State:
        """Judge the last step, and take the next, or go back if it raised the cost."""
        normal, gradient, (*costs, total) = equations
        small, least = _small(total), 4 * float(jnp.finfo(total.dtype).eps)
        lower = (costs[0] <= state.cost) | (state.last_step < small)
        is_near, is_fresh, last = state.is_near > 0, state.cost == jnp.inf, state.last_step

        delta = elimination.solve(normal, gradient, 1 + state.damping)
        diagonal = [row[-1] for row in normal]
        # Measured by what it does to the residuals, so that a free direction counts for nothing.
        gain = sum(d * (g - state.damping * a * d) for d, g, a in zip(delta, gradient, diagonal))
        size = jnp.sqrt(jnp.abs(gain * len(diagonal) / sum(diagonal))) / state.trial.radius
        # With the loss's curvature, a step need not lead downhill.
        going = lower & (size < jnp.inf) & ((gain >= 0) | ~is_near)
        # Steps that shrink as this one did would add up to size^2 / last. Or rounding is reached.
        settled = (size * size < max(_ENOUGH, least) * last) | (size >= last)
        settled = going & ((size < least) | ((size < small) & ~is_fresh & settled))

        moved = chart.move(state.trial, [d / state.trial.radius for d in delta])
        kept = where(lower, state.trial, state.accepted)
        raised = jnp.where(is_near, state.damping, jnp.maximum(state.damping * 10, 1e-3))
        lowered = jnp.where(is_fresh, state.damping, state.damping / 10)
        is_short = (jnp.abs(gain) < _NEAR**2 * total * width_squared) & (len(costs) > 1)
        new = _State(
            trial=where(going, moved, kept),
            accepted=where(settled, moved, kept),
            cost=jnp.where(going, costs[-1], jnp.inf),
            width_squared=width_squared,
            damping=jnp.where(going, lowered, raised),
            last_step=jnp.where(going, size, jnp.inf),
            is_near=(going & is_short).astype(total.dtype),
            done=(settled | (is_fresh & ~going)).astype(total.dtype),
        )
        return where(state.done > 0, state, new)

    return update


def differentiable(problem: Problem, solution: Pose) -> Pose:
    """`solution` again, with derivatives by the implicit function theorem.

    They are those of the point where the cost's gradient vanishes, with respect to whatever the
    problem's functions close over. They use the full Hessian, and follow a width that comes from
    the data. A direction that the data leave free gets none.
    """
    chart = problem.chart

    def gradient(step: Array) -> Array:
        squares, pull = jax.vjp(lambda s: problem.squares(chart.move(fixed, list(s))), step)
        return pull(problem.weights * problem.loss_weights(squares))[0]

    fixed = lax.stop_gradient(solution)
    return _following(gradient, chart, fixed)


def at_root(equations: Callable[[Pose], Vec], chart: Chart, solution: Pose) -> Pose:
    """The same for a pose at which these `equations`, one for each unknown, are zero."""
    fixed = lax.stop_gradient(solution)
    return _following(
        lambda step: jnp.stack(equations(chart.move(fixed, list(step)))), chart, fixed
    )


def _following(gradient: Callable[[Array], Array], chart: Chart, solution: Pose) -> Pose:
    unknowns = chart.unknowns
    # Under `vmap`, custom_root's second derivative needs a start that is batched like the rest.
    zero = jnp.repeat(0 * solution.scale[None], unknowns, 0)

    def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
        # No problem depends on another's step, so one direction serves them all.
        axes = jnp.eye(unknowns, dtype=zero.dtype).reshape(unknowns, -1, *[1] * (zero.ndim - 1))
        inverse, _ = elimination.invert(jax.vmap(linear, 0, 1)(axes + zero))
        return jnp.sum(inverse * value, 1)

    return chart.move(solution, list(lax.custom_root(gradient, zero, lambda _, x: x, solve_linear)))
