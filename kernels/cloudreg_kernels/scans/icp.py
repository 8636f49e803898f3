"""Point-to-plane ICP between searches, on the shared Gauss-Newton core."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import gauss_newton
from cloudreg_kernels.chart import Chart
from cloudreg_kernels.losses import LOSSES
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import AnyArray, Similarity, matmul

_PARALLEL = 0.866  # normals more than 30° apart belong to different surfaces
_STEPS = 2


class Surface(NamedTuple):
    points: AnyArray  # (n, 3)
    normals: AnyArray  # (n, 3)


@partial(jax.jit, static_argnames="model")
def improve(
    poses: Similarity, source: Surface, target: Surface, partners: Array, width: Array, model: Model
) -> tuple[Similarity, Array]:
    """Move each of p poses to suit its partners (p, n), the indices of the nearest target points.

    Args:
        width: The distance from a partner's plane at which Tukey's loss ignores a point.

    Returns:
        The new poses, and the distances (p, n) from the planes under the old ones: NaN where a
        point has no partner, or one that faces another way.
    """
    chart = Chart(model, jnp.sqrt(jnp.mean(jnp.sum(source.points**2, -1))))

    def one(pose: Similarity, index: Array) -> tuple[Similarity, Array]:
        anchors, normals = target.points[index], target.normals[index]
        cosines = jnp.sum(matmul(source.normals, pose.rotation.T) * normals, -1)
        paired = (index >= 0) & (jnp.abs(cosines) > _PARALLEL)

        def residuals(pose: Similarity) -> Array:
            return jnp.sum((pose.apply(source.points) - anchors) * normals, -1, keepdims=True)

        weights = paired.astype(anchors.dtype)
        problem = gauss_newton.Problem(
            residuals, chart.move, chart.unknowns, weights, LOSSES["tukey"], lambda _: width**2
        )
        better, _ = gauss_newton.minimise(problem, pose, _STEPS)
        return better, jnp.where(paired, residuals(pose)[:, 0], jnp.nan)

    return jax.vmap(one)(poses, partners)
