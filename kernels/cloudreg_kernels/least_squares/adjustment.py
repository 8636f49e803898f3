"""Gauss-Helmert's adjustment of one set of matched points, for any model that has a chart."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.closed_form.moments import centred
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import Budget, first_status, nan_unless, solve_each, tile_size
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import NumpyOrJax, Transform
from cloudreg_kernels.least_squares import gauss_newton
from cloudreg_kernels.least_squares.losses import SQUARED, Loss, robust_variance
from cloudreg_kernels.least_squares.stochastic import Errors
from cloudreg_kernels.numerics import vec3

_MOST_ITERATIONS = 300
_HEEDED = 0.1  # of full weight
_BUDGET = Budget(bytes_a_point=2048, points=1 << 14)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refined(Generic[Transform]):
    """The result of `refine`, with a value for each problem of the batch.

    Attributes:
        transform: The adjusted `Similarity`.
        rmse: Shape (...,). The weighted RMS of the residuals' lengths, blunders included.
        covariance: Shape (..., 7, 7), of the shift of the source's centroid, a small rotation about
            the target's axes, and the relative scale. It is a priori where errors were stated, and
            otherwise scaled by sigma0 squared.
        sigma0: Shape (...,). The standard deviation of unit weight; NaN without redundancy.
        status: Shape (...,). Values of `Status`, as int32.
        target_residuals: Shape (..., n, 3). Observed minus adjusted; zero where the weight is.
        source_residuals: The same, in the source's system.
    """

    transform: Transform
    rmse: NumpyOrJax
    covariance: NumpyOrJax
    sigma0: NumpyOrJax
    status: NumpyOrJax
    target_residuals: NumpyOrJax = field(metadata=problems.PER_POINT)
    source_residuals: NumpyOrJax = field(metadata=problems.PER_POINT)


def given(**arguments: Any) -> problems.Inputs:
    """`problems.given`, with the checks that need no array."""
    inputs = problems.given(**arguments)
    for system in ("source", "target"):
        if {f"{system}_sigma", f"{system}_cov"} <= inputs.keys():
            raise CloudregError(f"give {system}_sigma or {system}_cov, not both")
    if "loss_scale" in inputs:
        problems.check_range("loss_scale", inputs["loss_scale"])
    return inputs


def each_problem(one: Callable[[problems.Inputs], Any], inputs: problems.Inputs) -> Any:
    """Run `one` on each problem of a checked batch.

    It always gets weights, and returns a `status`.
    """
    flat, batch = problems.flatten({"weights": jnp.ones((), inputs["source"].dtype)} | inputs)
    tile = tile_size(_BUDGET, flat["source"].shape[1])
    return problems.unflatten(solve_each(jax.vmap(one), flat, tile), batch, inputs)


@dataclass(frozen=True)
class Adjustment:
    """One problem, with both sets about their centroids."""

    x: Array
    y: Array
    source_mean: Array
    target_mean: Array
    errors: Errors
    chart: Any
    problem: gauss_newton.Problem

    @classmethod
    def of(
        cls, inputs: problems.Inputs, chart_of: Callable[[Array], Any], loss: Loss
    ) -> "Adjustment":
        """With the corrections eliminated, minimise sum r^T C(r)^-1 r.

        Args:
            chart_of: The model's `Chart`, given the radius of the target.
        """
        weights = inputs["weights"]
        x, y, source_mean, target_mean, sums = centred(inputs["source"], inputs["target"], weights)
        errors = Errors.from_inputs(inputs, weights != 0)
        spread = jax.lax.stop_gradient(sums.target_spread)
        chart = chart_of(jnp.sqrt(jnp.where(spread > 0, spread, 1)))

        def width_squared(squares: Array) -> Array:
            if loss is SQUARED:
                return jnp.ones((), squares.dtype)
            if "loss_scale" in inputs:
                return inputs["loss_scale"] ** 2
            # Never tighter than the stated precision, or than rounding on exact data.
            rounding = (1e3 * float(jnp.finfo(x.dtype).eps) * chart.radius) ** 2
            variance = robust_variance(squares, weights > 0, chart.model.min_points, chart.unknowns)
            return loss.tuning**2 * jnp.maximum(variance, 1 if errors.stated else rounding)

        def residuals(transform: Any) -> Array:
            return errors.whiten(chart.linear(transform, x), y - transform.apply(x))

        problem = gauss_newton.Problem(
            residuals, chart.move, chart.unknowns, weights, loss, width_squared
        )
        if not errors.stated:
            problem = replace(
                problem, shortcut=lambda t, *rest: chart.normal_equations(t, x, *rest)
            )
        return cls(x, y, source_mean, target_mean, errors, chart, problem)

    def rough_weights(self, weights: Array) -> Array:
        """One weight a point, with its stated errors in it, for starting values."""
        variance = self.errors.variance()
        return weights / jnp.where(variance > 0, variance, 1)

    def minimise(self, start: Any, status: Array) -> tuple[Any, Array]:
        """The transform between the centred sets, and the start's status brought up to date."""
        usable = has_transform(status)
        solution, converged = gauss_newton.minimise(self.problem, start, _MOST_ITERATIONS)
        return solution, first_status(
            (usable & ~jnp.all(jnp.isfinite(self.errors.variance())), Status.NOT_FINITE),
            (usable & ~jnp.all(jnp.isfinite(self.problem.squares(start))), Status.SINGULAR),
            ((status == Status.OK.value) & ~converged, Status.NOT_CONVERGED),
            otherwise=status,
        )

    def conclude(self, solution: Any, status: Array) -> Refined:
        """The differentiable result, still between the centred sets, and with no NaN put in."""
        problem, weights = self.problem, self.problem.weights
        transform = gauss_newton.differentiable(problem, solution)
        misfit = self.y - transform.apply(self.x)
        in_source, in_target = self.errors.share(self.chart.linear(transform, self.x), misfit)
        sigma0, covariance, regular = self._precision(transform, self.x - in_source)

        # A minimum that rests on no more points than any transform can meet is an accident.
        counted = weights > 0
        heeded = counted & (problem.loss_weights(problem.squares(transform)) > _HEEDED)
        lost = heeded.sum() < jnp.minimum(self.chart.model.min_points + 1, counted.sum())
        verdict = first_status((lost, Status.NOT_CONVERGED), (~regular, Status.COLLINEAR))
        status = jnp.where(status == Status.OK.value, verdict, status)
        return Refined(
            transform=transform,
            rmse=vec3.safe_sqrt(jnp.sum(weights * vec3.squared_lengths(misfit)) / jnp.sum(weights)),
            covariance=nan_unless(regular & (status != Status.COLLINEAR.value), covariance),
            sigma0=sigma0,
            status=status,
            target_residuals=jnp.where(counted[:, None], in_target, 0),
            source_residuals=jnp.where(counted[:, None], in_source, 0),
        )

    def final_weights(self, transform: Any) -> tuple[Array, Array]:
        """The weights with the loss's own in them, and the redundancy that those leave."""
        shares = self.problem.loss_weights(self.problem.squares(transform))
        kept = jnp.sum(jnp.where(self.problem.weights > 0, shares, 0))
        return self.problem.weights * shares, 3 * kept - self.problem.unknowns

    def rounding_squared(self, scale: Array, weights: Array) -> Array:
        """The weighted sum of squares that the rounding of the coordinates could leave."""
        far = scale**2 * jnp.sum(self.source_mean**2) + jnp.sum(self.target_mean**2)
        each = (4 * float(jnp.finfo(far.dtype).eps)) ** 2 * (far + 16 * self.chart.radius**2)
        return each * jnp.sum(self.rough_weights(weights))

    def _precision(self, transform: Any, adjusted_source: Array) -> tuple[Array, Array, Array]:
        """sigma0, the covariance, and whether the points that the loss kept fix every parameter."""
        design = self.problem
        weights, redundancy = self.final_weights(transform)
        variance = jnp.sum(weights * design.squares(transform))
        variance /= jnp.where(redundancy > 0, redundancy, 1)

        if self.errors.source is not None:
            # The design matrix is taken at the adjusted points, with the weights held.
            linear = self.chart.linear(transform, self.x)
            design = replace(
                design, residuals=lambda t: self.errors.whiten(linear, t.apply(adjusted_source))
            )
        normal = gauss_newton.linearise(design, transform, weights).normal
        cofactors, regular = gauss_newton.invert(normal)
        covariance = self.chart.covariance(transform, (cofactors + cofactors.T) / 2)
        if not self.errors.stated:
            covariance = nan_unless(redundancy > 0, variance * covariance)
        return nan_unless(redundancy > 0, vec3.safe_sqrt(variance)), covariance, regular


def blank_failures(result: Any) -> Any:
    """The result with NaN in all but the status, wherever the status comes with no transform."""
    numbers = nan_unless(has_transform(result.status), replace(result, status=None))
    return replace(numbers, status=result.status)
