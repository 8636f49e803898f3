"""`fit_conformal`: the adjustment of the ten parameters, and the test of whether seven would do."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.conformal.chart import ConformalChart, map_of
from cloudreg_kernels.conformal.start import straight_and_bent
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core import problems, vec3
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.models import CONFORMAL
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import ArrayLike, NumpyOrJax
from cloudreg_kernels.least_squares import adjustment, starting
from cloudreg_kernels.least_squares.adjustment import Adjustment, Refined
from cloudreg_kernels.least_squares.chart import Pose
from cloudreg_kernels.least_squares.differential import Weighing
from cloudreg_kernels.least_squares.losses import SQUARED, Loss, loss_named
from cloudreg_kernels.numerics.elimination import invert, whole
from cloudreg_kernels.numerics.fisher import f_ratio, f_tail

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
    return adjustment.each_problem(partial(_fit_tile, loss=loss), inputs)


def _fit_tile(inputs: problems.Inputs, loss: Loss) -> ConformalFit:
    setup = Adjustment.of(inputs, ConformalChart(), loss)
    solution, status = setup.solved(_search)
    whole_shift = vec3.add(setup.target_mean, solution.translation)
    transform = map_of(solution._replace(translation=whole_shift), vec3.join(setup.source_mean))
    result, on_line = setup.conclude(solution, status, transform), status == Status.COLLINEAR.value

    counted = inputs["weights"] > 0
    reach = jnp.max(jnp.where(counted, vec3.dot(setup.x, setup.x), 0), -1)
    reach *= vec3.dot(solution.c, solution.c)
    status = first_status(
        (counted.sum(-1) < CONFORMAL.min_points, Status.TOO_FEW_POINTS),
        # Points on one circle leave the map free to turn about it.
        ((result.status == Status.COLLINEAR.value) & ~on_line, Status.SINGULAR),
        (has_transform(status) & ~on_line & (reach * POLE_CLEARANCE**2 > 1), Status.NEAR_POLE),
        otherwise=result.status,
    )
    fixed = Adjustment.of(lax.stop_gradient(inputs), ConformalChart(), loss)
    f_statistic, redundancy = _test_bend(fixed, lax.stop_gradient(solution))
    fields: dict[str, Any] = vars(result) | {"status": status}
    found = ConformalFit(**fields, f_statistic=f_statistic, redundancy=redundancy)
    return adjustment.blank_failures(found, has_transform(status))


def _search(setup: Adjustment) -> tuple[Pose, Array]:
    def fit_to(target: Array, weights: Array) -> tuple[Pose, Array]:
        return _closed_forms(setup, target, weights)[1:]

    target, fewest = setup.inputs["target"], CONFORMAL.min_points
    return setup.minimise(
        *starting.from_points(setup.problem, fit_to, target, fewest, setup.harmless)
    )


def _closed_forms(setup: Adjustment, target: Array, weights: Array) -> tuple[Pose, Pose, Array]:
    sets = setup.inputs["source"], target, setup.rough_weights(weights)
    return straight_and_bent(*sets, setup.source_mean, setup.target_mean, setup.radius)


def _test_bend(setup: Adjustment, bent: Pose) -> tuple[Array, Array]:
    """F = ((S7 - S10) / 3) / (S10 / redundancy), both sums under the final weights."""
    problem, squares = setup.problem, setup.problem.squares(bent)
    weights, redundancy = setup.final_weights(problem.loss_weights(squares))
    same = problem.weights if problem.loss is SQUARED else weights  # so the start's fit is reused
    straight = _closed_forms(setup, setup.inputs["target"], same)[0]
    with_seven, with_ten = (jnp.sum(weights * x, -1) for x in (problem.squares(straight), squares))
    if setup.errors.stated:  # the closed form is then only near the minimum, by one step
        normal, gradient, _ = problem.equations(straight, Weighing(weights))
        pull = jnp.stack(gradient[:7])
        with_seven -= jnp.sum(invert(whole(normal[:7]))[0] * pull * pull[:, None], (0, 1))
    rounding = setup.rounding_squared(bent.scale, weights)
    return f_ratio(with_seven - with_ten, 3, with_ten + rounding, redundancy), redundancy
