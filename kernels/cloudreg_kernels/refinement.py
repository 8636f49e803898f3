"""The adjustment of matched points: robust losses, errors in both systems, and a covariance."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels import gauss_newton, problems, starting, vec3
from cloudreg_kernels.batching import first_status, nan_unless, on_cpu, solve_each
from cloudreg_kernels.chart import Chart
from cloudreg_kernels.closed_form import Fit, solve
from cloudreg_kernels.errors import CloudregError
from cloudreg_kernels.losses import SQUARED, Loss, loss_named, robust_variance
from cloudreg_kernels.models import Model, model_named
from cloudreg_kernels.moments import moments, offsets
from cloudreg_kernels.status import Status, has_transform
from cloudreg_kernels.stochastic import Errors
from cloudreg_kernels.transforms import AnyArray, Similarity, matmul

_MOST_ITERATIONS = 300
_HEEDED = 0.1  # of full weight
_CPU_TILE_POINTS, _GPU_TILE_POINTS = 1 << 14, 1 << 21


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refined:
    transform: Similarity
    rmse: AnyArray  # (...,), weighted RMS of |target - transform(source)|, blunders included
    covariance: AnyArray  # (..., 7, 7): shift of the source's centroid, rotation, relative scale
    sigma0: AnyArray  # (...,), NaN where there is no redundancy
    status: AnyArray  # (...,), int32 values of Status
    # (..., n, 3), observed minus adjusted, each in its own system; zero at a weight of zero
    target_residuals: AnyArray = field(metadata=problems.PER_POINT)
    source_residuals: AnyArray = field(metadata=problems.PER_POINT)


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
    inputs = problems.given(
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
    for system in ("source", "target"):
        if {f"{system}_sigma", f"{system}_cov"} <= inputs.keys():
            raise CloudregError(f"give {system}_sigma or {system}_cov, not both")
    if loss_scale is not None:
        problems.check_range("loss_scale", loss_scale)
    return _refine(problems.checked(inputs), model_named(model), loss_named(loss))


@partial(jax.jit, static_argnums=(1, 2))
def _refine(inputs: problems.Inputs, model: Model, loss: Loss) -> Refined:
    flat, batch = problems.flatten({"weights": jnp.ones((), inputs["source"].dtype)} | inputs)
    tile = max(1, (_CPU_TILE_POINTS if on_cpu() else _GPU_TILE_POINTS) // flat["source"].shape[1])
    result = solve_each(jax.vmap(partial(_refine_one, model=model, loss=loss)), flat, tile)
    return problems.unflatten(result, batch, inputs)


@dataclass(frozen=True)
class _Adjustment:
    """One problem, with both sets about their centroids."""

    x: Array
    y: Array
    source_mean: Array
    target_mean: Array
    errors: Errors
    chart: Chart
    problem: gauss_newton.Problem


def _refine_one(inputs: problems.Inputs, model: Model, loss: Loss) -> Refined:
    solution, converged, status = _solve(lax.stop_gradient(inputs), model, loss)
    setup = _set_up(inputs, model, loss)
    centred = gauss_newton.differentiable(setup.problem, solution)
    weights = inputs["weights"]

    misfit = setup.y - centred.apply(setup.x)
    in_source, in_target = setup.errors.share(centred, misfit)
    sigma0, covariance, regular = _precision(setup, centred, setup.x - in_source)
    # A minimum that rests on no more points than any transform can meet is an accident.
    heeded = setup.problem.loss_weights(setup.problem.squares(centred)) > _HEEDED
    lost = jnp.sum(heeded & (weights > 0)) < jnp.minimum(model.min_points + 1, jnp.sum(weights > 0))
    verdict = first_status((~converged | lost, Status.NOT_CONVERGED), (~regular, Status.COLLINEAR))
    status = jnp.where(status == Status.OK.value, verdict, status)

    shift = setup.target_mean + centred.apply(-setup.source_mean)
    counted = (weights > 0)[:, None]
    result = Refined(
        transform=replace(centred, translation=shift),
        rmse=vec3.safe_sqrt(jnp.sum(weights[:, None] * misfit * misfit) / jnp.sum(weights)),
        covariance=nan_unless(regular & (status != Status.COLLINEAR.value), covariance),
        sigma0=sigma0,
        status=None,
        target_residuals=jnp.where(counted, in_target, 0),
        source_residuals=jnp.where(counted, in_source, 0),
    )
    return replace(nan_unless(has_transform(status), result), status=status)


def _set_up(inputs: problems.Inputs, model: Model, loss: Loss) -> _Adjustment:
    """Gauss-Helmert's problem, with the corrections eliminated: minimise sum r^T C(r)^-1 r."""
    weights = inputs["weights"]
    sums = moments(inputs["source"], inputs["target"], weights)
    x = vec3.join(offsets(inputs["source"], sums.source_mean, weights))
    y = vec3.join(offsets(inputs["target"], sums.target_mean, weights))
    errors = Errors.from_inputs(inputs, weights != 0)
    spread = lax.stop_gradient(sums.target_spread)
    chart = Chart(model, jnp.sqrt(jnp.where(spread > 0, spread, 1)))

    def width_squared(squares: Array) -> Array:
        if loss is SQUARED:
            return jnp.ones((), squares.dtype)
        if "loss_scale" in inputs:
            return inputs["loss_scale"] ** 2
        # Never tighter than the stated precision, or than rounding on exact data.
        least = 1 if errors.stated else (1e3 * float(jnp.finfo(x.dtype).eps) * chart.radius) ** 2
        variance = robust_variance(squares, weights > 0, model.min_points, chart.unknowns)
        return loss.tuning**2 * jnp.maximum(variance, least)

    def residuals(transform: Similarity) -> Array:
        return errors.whiten(transform, y - transform.apply(x))

    problem = gauss_newton.Problem(
        residuals, chart.move, chart.unknowns, weights, loss, width_squared
    )
    means = vec3.join(sums.source_mean), vec3.join(sums.target_mean)
    return _Adjustment(x, y, *means, errors, chart, problem)


def _solve(inputs: problems.Inputs, model: Model, loss: Loss) -> tuple[Similarity, Array, Array]:
    """The transform between the centred sets, whether it converged, and the input's status."""
    setup = _set_up(inputs, model, loss)
    source, target, variance = inputs["source"], inputs["target"], setup.errors.variance()

    def fit_to(points: Array, weights: Array) -> Fit:
        # Not on the centred sets: degeneracy is judged against the rounding of the coordinates.
        fit = solve(source, points, weights / jnp.where(variance > 0, variance, 1), model=model)
        shift = fit.transform.apply(setup.source_mean) - setup.target_mean
        return replace(fit, transform=replace(fit.transform, translation=shift))

    if "initial" in inputs:
        guess = matmul(source, inputs["initial"][:3, :3].T) + inputs["initial"][:3, 3]
        start, status = starting.from_guess(setup.problem, fit_to, target, guess)
    else:
        start, status = starting.from_points(setup.problem, fit_to, target, model.min_points)
    usable = has_transform(status)
    status = first_status(
        (usable & ~jnp.all(jnp.isfinite(variance)), Status.NOT_FINITE),
        (usable & ~jnp.all(jnp.isfinite(setup.problem.squares(start))), Status.SINGULAR),
        otherwise=status,
    )
    return *gauss_newton.minimise(setup.problem, start, _MOST_ITERATIONS), status


def _precision(
    setup: _Adjustment, transform: Similarity, adjusted_source: Array
) -> tuple[Array, Array, Array]:
    """sigma0, the covariance, and whether the points that the loss kept fix every parameter."""
    problem = setup.problem
    squares = problem.squares(transform)
    kept = jnp.where(problem.weights > 0, problem.loss_weights(squares), 0)
    weights = problem.weights * problem.loss_weights(squares)
    redundancy = 3 * jnp.sum(kept) - problem.unknowns
    variance = jnp.sum(weights * squares) / jnp.where(redundancy > 0, redundancy, 1)

    # Gauss-Helmert's design matrix is taken at the adjusted points, with the weights held.
    design = replace(
        problem, residuals=lambda t: setup.errors.whiten(transform, t.apply(adjusted_source))
    )
    normal = gauss_newton.linearise(design, transform, weights).normal
    cofactors, regular = gauss_newton.invert(normal)
    covariance = setup.chart.covariance((cofactors + cofactors.T) / 2)
    if not setup.errors.stated:
        covariance = nan_unless(redundancy > 0, variance * covariance)
    return nan_unless(redundancy > 0, vec3.safe_sqrt(variance)), covariance, regular
