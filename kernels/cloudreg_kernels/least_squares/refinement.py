"""`refine`: the adjustment of a similarity, with robust losses and errors in both systems."""

from dataclasses import replace
from functools import partial

import jax
from jax import Array, lax

from cloudreg_kernels.closed_form.solver import Fit, solve
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.models import Model, model_named
from cloudreg_kernels.core.transforms import ArrayLike, Similarity, matmul
from cloudreg_kernels.least_squares import adjustment, starting
from cloudreg_kernels.least_squares.adjustment import Adjustment, Refined
from cloudreg_kernels.least_squares.chart import Chart
from cloudreg_kernels.least_squares.losses import Loss, loss_named


def refine(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    initial: Similarity | ArrayLike | None = None,
    model: str = "similarity",
    loss: str = "squared",
    loss_scale: ArrayLike | None = None,
    source_sigma: ArrayLike | None = None,
    target_sigma: ArrayLike | None = None,
    source_cov: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
) -> Refined[Similarity]:
    """`cloudreg.refine` without the NumPy layer: it computes in the dtype of its input.

    The arguments, the result and the errors are those of `cloudreg.refine`.

    Examples:
        >>> import numpy as np
        >>> import jax.numpy as jnp
        >>> import cloudreg_kernels
        >>> source = jnp.asarray(np.random.default_rng(0).normal(size=(20, 3)), jnp.float32)
        >>> found = cloudreg_kernels.refine(source, 2 * source)
        >>> print(f"{found.transform.scale:.3f}", found.transform.scale.dtype)
        2.000 float32
    """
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
