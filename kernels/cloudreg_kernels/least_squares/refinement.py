"""`refine`: the adjustment of a similarity, with robust losses and errors in both systems."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from cloudreg_kernels.closed_form.solver import Fit, solve
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.models import Model, model_named
from cloudreg_kernels.core.transforms import Similarity, matmul
from cloudreg_kernels.least_squares import adjustment, starting
from cloudreg_kernels.least_squares.adjustment import Adjustment, Refined
from cloudreg_kernels.least_squares.chart import Chart
from cloudreg_kernels.least_squares.losses import Loss, loss_named


def refine(
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    initial: Any = None,
    model: str = "similarity",
    loss: str = "squared",
    loss_scale: Any = None,
    source_sigma: Any = None,
    target_sigma: Any = None,
    source_cov: Any = None,
    target_cov: Any = None,
) -> Refined:
    """`cloudreg.refine` on JAX arrays, in their dtype."""
    inputs = adjustment.given(
        source=source,
        target=target,
        weights=weights,
        initial=initial.matrix if isinstance(initial, Similarity) else initial,
        loss_scale=loss_scale,
        source_sigma=source_sigma,
        target_sigma=target_sigma,
        source_cov=source_cov,
        target_cov=target_cov,
    )
    return _refine(problems.checked(inputs), model_named(model), loss_named(loss))


@partial(jax.jit, static_argnums=(1, 2))
def _refine(inputs: problems.Inputs, model: Model, loss: Loss) -> Refined:
    return adjustment.each_problem(partial(_refine_one, model=model, loss=loss), inputs)


def _refine_one(inputs: problems.Inputs, model: Model, loss: Loss) -> Refined:
    fixed = lax.stop_gradient(inputs)
    setup, search = (Adjustment.of(own, partial(Chart, model), loss) for own in (inputs, fixed))
    result = setup.conclude(*search.minimise(*_start(search, fixed, model)))
    shift = setup.target_mean + result.transform.apply(-setup.source_mean)
    transform = replace(result.transform, translation=shift)
    return adjustment.blank_failures(replace(result, transform=transform))


def _start(setup: Adjustment, inputs: problems.Inputs, model: Model) -> tuple[Similarity, Array]:
    """A transform between the centred sets, and the input's status."""
    source, target = inputs["source"], inputs["target"]

    def fit_to(points: Array, weights: Array) -> Fit:
        # Not on the centred sets: degeneracy is judged against the rounding of the coordinates.
        fit = solve(source, points, setup.rough_weights(weights), model=model)
        shift = fit.transform.apply(setup.source_mean) - setup.target_mean
        return replace(fit, transform=replace(fit.transform, translation=shift))

    if "initial" in inputs:
        guess = matmul(source, inputs["initial"][:3, :3].T) + inputs["initial"][:3, 3]
        return starting.from_guess(setup.problem, fit_to, target, guess)
    return starting.from_points(setup.problem, fit_to, target, model.min_points)
