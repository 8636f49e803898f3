"""Point-to-plane ICP between searches, on the shared Gauss-Newton core."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import gauss_newton, vec3
from cloudreg_kernels.chart import Chart
from cloudreg_kernels.fusion import stored
from cloudreg_kernels.losses import LOSSES
from cloudreg_kernels.models import MODELS, Model
from cloudreg_kernels.transforms import AnyArray, Similarity

_PARALLEL = 0.866  # normals more than 30° apart belong to different surfaces
_STEPS = 2


class Surface(NamedTuple):
    points: AnyArray  # (n, 3)
    normals: AnyArray  # (n, 3)
    sided: AnyArray  # (), whether the normals face the scanner, or have any sign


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
        problem = _problem(pose, source, target, index, width, chart)
        better, _ = gauss_newton.minimise(problem, pose, _STEPS)
        return better, jnp.where(problem.weights > 0, problem.residuals(pose)[:, 0], jnp.nan)

    return jax.vmap(one)(poses, partners)


@jax.jit
def equations(
    pose: Similarity, source: Surface, target: Surface, partners: Array
) -> tuple[Array, Array]:
    """One pose's observation equations, for an adjustment of many stations.

    Returns:
        The distances (n,) as `improve` gives them, and their derivatives (n, 7) by the seven
        parameters of `Chart`.
    """
    one = jnp.ones((), source.points.dtype)
    problem = _problem(pose, source, target, partners, one, Chart(MODELS["similarity"], one))
    distances, columns = gauss_newton.jacobian(problem, pose)
    return jnp.where(problem.weights > 0, distances[:, 0], jnp.nan), columns[..., 0].T


def _problem(
    pose: Similarity, source: Surface, target: Surface, index: Array, width: Array, chart: Chart
) -> gauss_newton.Problem:
    anchors, normals = stored((target.points[index], target.normals[index]))
    points, across = vec3.split(source.points), vec3.split(normals)
    turned = vec3.times(vec3.split_matrix(pose.rotation), vec3.split(source.normals))
    cosines = vec3.dot(turned, across)
    # The two faces of a thin wall must not be pulled together.
    cosines = jnp.where(source.sided & target.sided, cosines, jnp.abs(cosines))
    paired = (index >= 0) & (cosines > _PARALLEL)

    def residuals(pose: Similarity) -> Array:
        moved = vec3.times(vec3.split_matrix(pose.scale * pose.rotation), points)
        gaps = vec3.subtract(moved, vec3.split(anchors - pose.translation))
        return vec3.dot(gaps, across)[:, None]

    weights = stored(paired.astype(anchors.dtype))
    return gauss_newton.Problem(
        residuals, chart.move, chart.unknowns, weights, LOSSES["tukey"], lambda _: width**2
    )
