"""Gauss-Helmert's adjustment of matched points, for any model that has a chart."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from cloudreg_kernels.closed_form.moments import moments, offsets
from cloudreg_kernels.core import batching, problems, vec3
from cloudreg_kernels.core.batching import Budget, first_status, nan_unless
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.results import Batched
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import NumpyOrJax, Transform
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.least_squares import differential, gauss_newton
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.differential import Equations, Weighing
from cloudreg_kernels.least_squares.gauss_newton import Problem
from cloudreg_kernels.least_squares.losses import SQUARED, Loss, robust_variance
from cloudreg_kernels.least_squares.stochastic import Errors
from cloudreg_kernels.numerics.elimination import invert, whole
from cloudreg_kernels.numerics.fusion import stored

_MOST_ITERATIONS = 300
_HEEDED = 0.1  # of full weight
_HARMLESS = 3.0  # widths of a convex loss, at which a point still has a third of its weight
_BUDGET = Budget(bytes_a_point=2048, points=1 << 14)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Refined(Batched, Generic[Transform]):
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


def each_problem(kernel: Callable[[problems.Inputs], Any], inputs: problems.Inputs) -> Any:
    """Run a kernel on a checked batch, a tile at a time.

    It always gets weights and one batch axis, and returns a `status`.
    """
    weighted = {"weights": jnp.ones((), inputs["source"].dtype)} | inputs
    return batching.each_problem(kernel, weighted, _BUDGET)


@dataclass(frozen=True)
class Adjustment:
    """A batch of problems, with both sets about their centroids."""

    inputs: problems.Inputs
    x: Vec
    y: Vec
    source_mean: Vec
    target_mean: Vec
    radius: Array  # of the target
    errors: Errors
    chart: Chart
    loss: Loss

    @classmethod
    def of(cls, inputs: problems.Inputs, chart: Chart, loss: Loss) -> "Adjustment":
        x, y, centre, image, radius = _centred(
            inputs["source"], inputs["target"], inputs["weights"], chart.model
        )
        errors = Errors.from_inputs(inputs, inputs["weights"] != 0)
        return cls(inputs, x, y, centre, image, radius, errors, chart, loss)

    @cached_property
    def problem(self) -> Problem:
        """With the corrections eliminated, minimise sum r^T C(r)^-1 r."""
        parts = self.chart, self.inputs["weights"], self.loss, self._width_squared
        return Problem(self._residuals, self._equations, *parts)

    @property
    def harmless(self) -> Array | None:
        """The squared residual (..., 1) up to which a plain fit is a safe start, or None."""
        if not self.loss.is_convex or "loss_scale" not in self.inputs:
            return None
        return (_HARMLESS * self.inputs["loss_scale"][..., None]) ** 2

    def misfits(self, pose: Pose) -> Vec:
        """The target less the moved source."""
        return self._images(pose)[1]

    def whitener(self, pose: Pose) -> Mat:
        """What turns the misfits into units of their stated standard deviations."""
        return self.errors.whitener(self._linear(pose))

    def rough_weights(self, weights: Array) -> Array:
        """One weight a point, with its stated errors in it, for starting values."""
        variance = self.errors.variance()
        return weights / jnp.where(variance > 0, variance, 1) if self.errors.stated else weights

    def minimise(self, start: Pose, status: Array) -> tuple[Pose, Array]:
        """The transform between the centred sets, and the start's status brought up to date."""
        solution, converged = gauss_newton.minimise(self.problem, start, _MOST_ITERATIONS)
        cases = [((status == Status.OK.value) & ~converged, Status.NOT_CONVERGED)]
        if self.errors.stated:
            checked = self.errors.variance(), self.problem.squares(start)
            lost = (has_transform(status) & ~jnp.isfinite(values).all(-1) for values in checked)
            cases = [*zip(lost, (Status.NOT_FINITE, Status.SINGULAR)), *cases]
        if (normals := self.errors.normals) is not None:
            lacks = (self.problem.weights > 0) & (vec3.dot(normals, normals) == 0)
            cases.insert(0, (lacks.any(-1), Status.NOT_FINITE))
        return solution, first_status(*cases, otherwise=status)

    def solved(self, search: Callable[["Adjustment"], tuple[Pose, Array]]) -> tuple[Pose, Array]:
        """The transform and status that `search` finds, with the derivatives of the minimum."""

        @jax.custom_jvp
        def found(inputs: problems.Inputs) -> tuple[Any, Array]:
            return search(Adjustment.of(inputs, self.chart, self.loss))

        @found.defjvp
        def found_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
            solution, status = found(lax.stop_gradient(*primals))

            def follow(inputs: problems.Inputs) -> Any:
                problem = Adjustment.of(inputs, self.chart, self.loss).problem
                return gauss_newton.differentiable(problem, solution)

            solution, change = jax.jvp(follow, primals, tangents)
            return (solution, status), (change, zero_from_primal(status))

        return found(self.inputs)

    def conclude(self, pose: Pose, status: Array, transform: Any) -> Refined:
        """The result for a pose between the centred sets, with no NaN put in for failures."""
        weights, counted = self.problem.weights, self.problem.weights > 0
        misfits, squares = self.misfits(pose), self.problem.squares(pose)
        in_source, in_target = map(vec3.join, self.errors.share(self._linear(pose), misfits))
        shares = self.problem.loss_weights(squares)
        final, redundancy = self.final_weights(shares)
        variance = jnp.sum(final * squares, -1) / jnp.where(redundancy > 0, redundancy, 1)
        inverse, regular = invert(whole(self._equations(pose, Weighing(final)).normal))
        inverse = jnp.moveaxis(inverse, (0, 1), (-2, -1))
        covariance = self.chart.covariance(pose, (inverse + inverse.mT) / 2)
        if not self.errors.stated:
            covariance = nan_unless(redundancy > 0, variance[..., None, None] * covariance)

        # A minimum that rests on no more points than any transform can meet is an accident.
        heeded = jnp.sum(counted & (shares > _HEEDED), -1)
        lost = heeded < jnp.minimum(self._fewest + 1, counted.sum(-1))
        verdict = first_status((lost, Status.NOT_CONVERGED), (~regular, Status.COLLINEAR))
        status = jnp.where(status == Status.OK.value, verdict, status)
        if self.errors.normals is not None:
            misfits = [vec3.dot(self.errors.normals, misfits)]
        mean_square = jnp.sum(weights * vec3.dot(misfits, misfits), -1) / jnp.sum(weights, -1)
        return Refined(
            transform=transform,
            rmse=vec3.safe_sqrt(mean_square),
            covariance=nan_unless(regular & (status != Status.COLLINEAR.value), covariance),
            sigma0=nan_unless(redundancy > 0, vec3.safe_sqrt(variance)),
            status=status,
            target_residuals=jnp.where(counted[..., None], in_target, 0),
            source_residuals=jnp.where(counted[..., None], in_source, 0),
        )

    def final_weights(self, shares: Array) -> tuple[Array, Array]:
        """The weights with the loss's `shares` in them, and the redundancy that those leave."""
        kept = jnp.sum(jnp.where(self.problem.weights > 0, shares, 0), -1)
        return self.problem.weights * shares, self.errors.axes * kept - self.chart.unknowns

    def rounding_squared(self, scale: Array, weights: Array) -> Array:
        """The weighted sum of squares that the rounding of the coordinates could leave."""
        source, target = (vec3.dot(mean, mean) for mean in (self.source_mean, self.target_mean))
        far = scale**2 * source + target + 16 * self.radius**2
        eps = float(jnp.finfo(far.dtype).eps)
        return (4 * eps) ** 2 * far * jnp.sum(self.rough_weights(weights), -1)

    @property
    def _fewest(self) -> int:
        """The points that some transform meets exactly."""
        return self.chart.model.min_points if self.errors.normals is None else self.chart.unknowns

    def _images(self, pose: Pose) -> tuple[Vec, Vec]:
        return _images(self.chart, pose, self.x, self.y)

    def _linear(self, pose: Pose) -> Mat:
        needed = self.errors.source is not None
        return self.chart.linear(vec3.for_points(pose), self.x) if needed else []

    def _residuals(self, pose: Pose) -> Vec:
        misfits = self.misfits(pose)
        return misfits if self.errors.is_plain else vec3.times(self.whitener(pose), misfits)

    def _equations(self, pose: Pose, weighing: Weighing) -> Equations:
        """Gauss-Helmert's: the design is taken at the adjusted points, with the weights held."""
        (u, misfits), model = self._images(pose), self.chart.model
        if self.errors.is_plain:
            return differential.equally_precise(u, misfits, weighing, model)
        whitener, linear = self.whitener(pose), self._linear(pose)
        if self.errors.source is None:
            rows = [differential.pulls(u, row, model) for row in whitener]
        else:
            change = vec3.times(linear, self.errors.share(linear, misfits)[0])
            change = stored([a / -self.radius[..., None] for a in change])
            # Only to first order in the correction is this the gradient of the cost.
            rows = [
                vec3.add(*jax.jvp(partial(differential.pulls, r=row, model=model), [u], [change]))
                for row in whitener
            ]
        return differential.whitened(rows, vec3.times(whitener, misfits), weighing)

    def _width_squared(self, squares: Array) -> Array:
        if self.loss is SQUARED:
            return jnp.ones_like(squares[..., :1])
        if "loss_scale" in self.inputs:
            return self.inputs["loss_scale"][..., None] ** 2
        # Never tighter than the stated precision, or than rounding on exact data.
        chart, counted = self.chart, self.inputs["weights"] > 0
        rounding = (1e3 * float(jnp.finfo(squares.dtype).eps) * self.radius[..., None]) ** 2
        variance = robust_variance(squares, counted, self._fewest, chart.unknowns, self.errors.axes)
        return self.loss.tuning**2 * jnp.maximum(variance, 1 if self.errors.stated else rounding)


@partial(jax.jit, static_argnums=0)
def _images(chart: Chart, pose: Pose, x: Vec, y: Vec) -> tuple[Vec, Vec]:
    """The images less that of the origin, in units of the radius; and the misfits."""
    pose = vec3.for_points(pose)
    moved, unit = chart.offsets(pose, x), 1 / pose.radius
    return [a * unit for a in moved], vec3.subtract(vec3.subtract(y, pose.translation), moved)


@partial(jax.jit, static_argnums=3)
def _centred(
    source: Array, target: Array, weights: Array, model: Model
) -> tuple[Vec, Vec, Vec, Vec, Array]:
    """Both sets about their centroids, the two centroids, and the target's radius."""
    sums = moments(source, target, weights).of_model(model)
    x = offsets(source, sums.source_mean, weights)
    y = offsets(target, sums.target_mean, weights)
    spread = lax.stop_gradient(sums.target_spread)
    radius = jnp.sqrt(jnp.where(spread > 0, spread, 1))
    return x, y, sums.source_mean, sums.target_mean, radius


def blank_failures(result: Any, usable: Array) -> Any:
    """The result with NaN in all but the status, wherever it is not `usable`."""
    return replace(nan_unless(usable, replace(result, status=None)), status=result.status)
