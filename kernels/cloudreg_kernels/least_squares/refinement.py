"""`refine`: the adjustment of a similarity, with robust losses and errors in both systems."""

from functools import partial
from typing import Any

import jax
from jax import Array

from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.core import problems, vec3
from cloudreg_kernels.core.errors import check_choice
from cloudreg_kernels.core.models import SOLVED_MODELS, Model
from cloudreg_kernels.core.status import has_transform
from cloudreg_kernels.core.transforms import ArrayLike, Similarity, matmul
from cloudreg_kernels.least_squares import adjustment, starting
from cloudreg_kernels.least_squares.adjustment import Adjustment, Refined
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.losses import Loss, loss_named


def refine(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    initial: Similarity | ArrayLike | None = None,
    target_normals: ArrayLike | None = None,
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
        target_normals=target_normals,
        initial=initial.matrix if isinstance(initial, Similarity) else initial,
        loss_scale=loss_scale,
        source_sigma=source_sigma,
        target_sigma=target_sigma,
        source_cov=source_cov,
        target_cov=target_cov,
    )
    check_choice("model", model, SOLVED_MODELS)
    return _refine(problems.checked(inputs), SOLVED_MODELS[model], loss_named(loss))


@partial(jax.jit, static_argnums=(1, 2))
def _refine(inputs: problems.Inputs, model: Model, loss: Loss) -> Refined:
    return adjustment.each_problem(partial(_refine_tile, model=model, loss=loss), inputs)


def _refine_tile(inputs: problems.Inputs, model: Model, loss: Loss) -> Refined:
    setup = Adjustment.of(inputs, Chart(model), loss)
    pose, status = setup.solved(_search)
    shift = vec3.subtract(pose.translation, pose.turned(setup.source_mean))
    transform = pose._replace(translation=vec3.add(setup.target_mean, shift)).similarity
    result = setup.conclude(pose, status, transform)
    # The conclusion takes no transform away, so a caller that reads only that is spared it.
    return adjustment.blank_failures(result, has_transform(status))


def _search(setup: Adjustment) -> tuple[Pose, Array]:
    """The transform between the centred sets, and its status."""
    inputs, model = setup.inputs, setup.chart.model
    source, target = inputs["source"], inputs["target"]

    def fit_to(points: Array, weights: Array) -> tuple[Pose, Any]:
        # Not on the centred sets: degeneracy is judged against the rounding of the coordinates.
        fit = solve(source, points, setup.rough_weights(weights), model=model)
        pose = Pose.of(fit.transform, setup.radius)
        shift = vec3.add(pose.turned(setup.source_mean), pose.translation)
        return pose._replace(translation=vec3.subtract(shift, setup.target_mean)), fit.status

    if "initial" in inputs:
        guess = matmul(source, inputs["initial"][:, :3, :3].mT) + inputs["initial"][:, None, :3, 3]
        start = starting.from_guess(setup.problem, fit_to, target, guess)
    else:
        start = starting.from_points(
            setup.problem, fit_to, target, model.min_points, setup.harmless
        )
    return setup.minimise(*start)
