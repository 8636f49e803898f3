"""`fit_conformal`: the adjustment of the ten parameters, and the test of whether seven would do."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.conformal.chart import ConformalChart
from cloudreg_kernels.conformal.start import straight_and_bent
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.models import CONFORMAL
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import ArrayLike, NumpyOrJax, matmul
from cloudreg_kernels.least_squares import adjustment, gauss_newton, starting
from cloudreg_kernels.least_squares.adjustment import Adjustment, Refined
from cloudreg_kernels.least_squares.losses import SQUARED, Loss, loss_named
from cloudreg_kernels.numerics.fisher import f_ratio, f_tail
from cloudreg_kernels.numerics.vec3 import squared_lengths

POLE_CLEARANCE = 1.25  # times the distance from the centre to the farthest point


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ConformalFit(Refined[Conformal]):
    """The result of `fit_conformal`: a `Refined` with a `Conformal`, and a test of its bend.

    The covariance is 10x10: the seven parameters of `Refined`, and then c.

    Attributes:
        f_statistic: Shape (...,). Fisher's statistic of c against the plain similarity.
        redundancy: Shape (...,). The statistic has 3 and so many degrees of freedom.
    """

    f_statistic: NumpyOrJax
    redundancy: NumpyOrJax

    @property
    def p_value(self) -> NumpyOrJax:
        """The chance that noise alone would give so large a bend."""
        return f_tail(self.f_statistic, 3, self.redundancy)


def fit_conformal(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    loss: str = "squared",
    loss_scale: ArrayLike | None = None,
    source_sigma: ArrayLike | None = None,
    target_sigma: ArrayLike | None = None,
    source_cov: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
) -> ConformalFit:
    """`cloudreg.fit_conformal` without the NumPy layer: it computes in the dtype of its input.

    The arguments, the result and the errors are those of `cloudreg.fit_conformal`.

    Examples:
        >>> import numpy as np
        >>> import jax.numpy as jnp
        >>> import cloudreg_kernels
        >>> source = jnp.asarray(np.random.default_rng(0).normal(size=(20, 3)), jnp.float32)
        >>> found = cloudreg_kernels.fit_conformal(source, 2 * source)
        >>> print(f"{found.transform.scale:.3f}", found.transform.scale.dtype)
        2.000 float32
    """
    errors = {"source_sigma": source_sigma, "target_sigma": target_sigma}
    errors |= {"source_cov": source_cov, "target_cov": target_cov}
    inputs = adjustment.given(
        source=source, target=target, weights=weights, loss_scale=loss_scale, **errors
    )
    return _fit_conformal(problems.checked(inputs), loss_named(loss))


@partial(jax.jit, static_argnums=1)
def _fit_conformal(inputs: problems.Inputs, loss: Loss) -> ConformalFit:
    return adjustment.each_problem(partial(_fit_one, loss=loss), inputs)


def _fit_one(inputs: problems.Inputs, loss: Loss) -> ConformalFit:
    fixed = lax.stop_gradient(inputs)
    setup, search = (Adjustment.of(own, ConformalChart, loss) for own in (inputs, fixed))
    start, status = starting.from_points(
        search.problem, partial(_fit_to, search, fixed), fixed["target"], CONFORMAL.min_points
    )
    on_line = status == Status.COLLINEAR.value
    solution, status = search.minimise(start, status)
    result = setup.conclude(solution, status)

    counted = fixed["weights"] > 0
    reach = jnp.max(jnp.where(counted, squared_lengths(search.x), 0)) * jnp.sum(solution.c**2)
    status = first_status(
        (counted.sum() < CONFORMAL.min_points, Status.TOO_FEW_POINTS),
        # Points on one circle leave the map free to turn about it.
        ((result.status == Status.COLLINEAR.value) & ~on_line, Status.SINGULAR),
        (has_transform(status) & ~on_line & (reach * POLE_CLEARANCE**2 > 1), Status.NEAR_POLE),
        otherwise=result.status,
    )
    shift = setup.target_mean + result.transform.translation
    transform = replace(result.transform, centre=setup.source_mean, translation=shift)
    f_statistic, redundancy = _test_bend(search, fixed, solution)
    fields: dict[str, Any] = vars(result) | {"transform": transform, "status": status}
    return adjustment.blank_failures(
        ConformalFit(**fields, f_statistic=f_statistic, redundancy=redundancy)
    )


def _closed_forms(
    setup: Adjustment, inputs: problems.Inputs, weights: Array
) -> tuple[Conformal, Conformal, Array]:
    sets = inputs["source"], inputs["target"], setup.rough_weights(weights)
    return straight_and_bent(*sets, setup.source_mean, setup.target_mean)


def _fit_to(setup: Adjustment, inputs: problems.Inputs, target: Array, weights: Array) -> Fit:
    _, start, status = _closed_forms(setup, inputs | {"target": target}, weights)
    return Fit(start, jnp.full_like(start.scale, jnp.nan), status)


def _test_bend(setup: Adjustment, inputs: problems.Inputs, bent: Conformal) -> tuple[Array, Array]:
    """F = ((S7 - S10) / 3) / (S10 / redundancy), both sums under the final weights."""
    problem = setup.problem
    weights, redundancy = setup.final_weights(bent)
    straight = _closed_forms(
        setup, inputs, problem.weights if problem.loss is SQUARED else weights
    )[0]
    with_seven, with_ten = (jnp.sum(weights * problem.squares(t)) for t in (straight, bent))
    if setup.errors.stated:  # the closed form is then only near the minimum, by one step
        normal, gradient, _ = gauss_newton.linearise(problem, straight, weights)
        step = matmul(gauss_newton.invert(normal[:7, :7])[0], gradient[:7])
        with_seven -= jnp.sum(step * gradient[:7])
    rounding = setup.rounding_squared(bent.scale, weights)
    return f_ratio(with_seven - with_ten, 3, with_ten + rounding, redundancy), redundancy
