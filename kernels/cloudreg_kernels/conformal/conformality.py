"""Whether a deformation is conformal at all.

Mikhail's polynomials (45) are all that a conformal map can add to a fit. Of the 30 terms of the
general polynomial of second degree they leave out five linear ones, the shears and unequal
stretches, and 15 quadratic ones, among them the twists. Those are fitted to the residuals.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.conformal.chart import ConformalChart, pose_of
from cloudreg_kernels.conformal.estimate import fit_conformal
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core import problems, vec3
from cloudreg_kernels.core.transforms import NumpyOrJax
from cloudreg_kernels.least_squares import adjustment
from cloudreg_kernels.least_squares.adjustment import Adjustment
from cloudreg_kernels.least_squares.differential import mikhail_terms
from cloudreg_kernels.least_squares.losses import SQUARED
from cloudreg_kernels.numerics.fisher import f_ratio, f_tail
from cloudreg_kernels.numerics.regression import regress

LEVEL = 0.001
_ROWS, _COLUMNS = np.triu_indices(3)
_SHEAR, _TWIST = slice(10, 16), slice(16, None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Conformality:
    """The result of `conformality`, with a value for each problem of the batch.

    Attributes:
        shear_p_value: The chance that noise alone would look so much like a shear. It is NaN with
            fewer than six points.
        twist_p_value: The same for a twist. It is NaN with fewer than eleven points.
        status: That of the conformal fit.
    """

    shear_p_value: NumpyOrJax
    twist_p_value: NumpyOrJax
    status: NumpyOrJax

    @property
    def refuted(self) -> NumpyOrJax:
        """Whether the deformation is not conformal. One conformal map in 1,000 is refuted too."""
        return (self.shear_p_value < LEVEL / 2) | (self.twist_p_value < LEVEL / 2)


def conformality(source: Any, target: Any, weights: Any = None, **errors: Any) -> Conformality:
    inputs = problems.checked(
        adjustment.given(source=source, target=target, weights=weights, **errors)
    )
    return _conformality(inputs, fit_conformal(**inputs))


@jax.jit
def _conformality(inputs: problems.Inputs, fit: Any) -> Conformality:
    flat, batch = problems.flatten({"weights": jnp.ones((), inputs["source"].dtype)} | inputs)
    maps = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(batch) :]), fit.transform)
    shear, twist = jax.lax.map(lambda both: _test(*both), (flat, maps), batch_size=64)
    return Conformality(shear.reshape(batch), twist.reshape(batch), fit.status)


def _test(inputs: problems.Inputs, found: Conformal) -> tuple[Array, Array]:
    setup, weights = Adjustment.of(inputs, ConformalChart(), SQUARED), inputs["weights"]
    bent = pose_of(found, setup.radius)
    bent = bent._replace(translation=vec3.subtract(bent.translation, setup.target_mean))
    u = vec3.join(setup.chart.offsets(bent, setup.x)) / setup.radius
    axes, misfits = jnp.eye(3, dtype=u.dtype), vec3.join(setup.misfits(bent))
    shears = u.T[_ROWS, :, None] * axes[_COLUMNS, None, :]
    twists = (u.T[_ROWS] * u.T[_COLUMNS])[:, None, :, None] * axes[:, None, :]
    whitened = jnp.concatenate([mikhail_terms(u), shears, twists.reshape(18, -1, 3), misfits[None]])
    if setup.errors.stated:
        whitened = vec3.join(vec3.times(setup.whitener(bent), vec3.split(whitened)))
    rows = jnp.where(weights[:, None] > 0, jnp.sqrt(weights)[:, None] * whitened, 0).reshape(35, -1)
    fit = regress(rows[:-1], rows[-1])

    def tail(block: slice) -> Array:
        added = jnp.sum(fit.independent[block]).astype(u.dtype)
        used = jnp.sum(fit.independent[: block.stop])
        redundancy = (3 * jnp.sum(weights > 0) - used).astype(u.dtype)
        left = jnp.sum(fit.residuals**2) + jnp.sum(fit.gained[block.stop or len(rows) :])
        left += setup.rounding_squared(bent.scale, weights)
        return f_tail(
            f_ratio(jnp.sum(fit.gained[block]), added, left, redundancy), added, redundancy
        )

    return tail(_SHEAR), tail(_TWIST)
