"""The best linear map, which Horn warns against and from which Oswal and Blais start."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.classical import horn
from cloudreg_kernels.classical.pair import PointSets
from cloudreg_kernels.closed_form.moments import moments
from cloudreg_kernels.closed_form.solver import Fit, input_status
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import (
    ArrayLike,
    NumpyOrJax,
    arrays_of,
    check_points,
    matmul,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Affine:
    """The map x -> linear @ x + translation, with any leading batch axes.

    Attributes:
        linear: Shape (..., 3, 3).
        translation: Shape (..., 3).
    """

    linear: NumpyOrJax
    translation: NumpyOrJax

    def apply(self, points: ArrayLike) -> NumpyOrJax:
        """Move points (..., n, 3)."""
        _, (linear, translation, x) = arrays_of(self, points=points)
        check_points(linear.shape[:-2], x)
        return matmul(x, linear.mT) + translation[..., None, :]


def fit_linear(source: Array, target: Array, weights: Array) -> Fit:
    pair, sums = PointSets.of(source, target, weights), moments(source, target, weights)
    linear, regular = horn.best_linear(pair)
    misfit = pair.y - matmul(pair.x, linear.T)
    rmse = pair.target_radius * vec3.safe_sqrt(jnp.sum(pair.weights[:, None] * misfit * misfit))
    linear = linear * pair.target_radius / pair.source_radius
    status = input_status(sums, MODELS["similarity"])
    status = first_status(
        (sums.count < 4, Status.TOO_FEW_POINTS),
        ((status == Status.OK.value) & ~regular, Status.SINGULAR),
        otherwise=status,
    )
    return Fit(Affine(linear, pair.target_mean - matmul(linear, pair.source_mean)), rmse, status)
