"""The observation equations of point-to-plane ICP, for partners that a search has found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import AnyArray, Similarity
from cloudreg_kernels.least_squares.differential import pulls

_PARALLEL = 0.866  # normals more than 30° apart belong to different surfaces


class Surface(NamedTuple):
    points: AnyArray  # (n, 3)
    normals: AnyArray  # (n, 3); zero for padding
    oriented: AnyArray  # (), whether the normals face the scanner, or have any sign


@jax.jit
def equations(pose: Similarity, source: Surface, partners: Surface) -> tuple[Array, Array]:
    """One pose's equations, for an adjustment of many stations. Row i pairs with row i.

    Returns:
        The distances (n,) from the partners' planes, NaN where a partner faces another way, and
        their derivatives (n, 7) by the seven parameters of `Chart`.
    """
    points, across = vec3.split(source.points), vec3.split(partners.normals)
    turned = vec3.times(vec3.split_matrix(pose.rotation), vec3.split(source.normals))
    cosines = vec3.dot(turned, across)
    # The two faces of a thin wall must not be pulled together.
    paired = jnp.where(source.oriented & partners.oriented, cosines, jnp.abs(cosines)) > _PARALLEL
    # A chord of a curved surface is normal to the mean of the normals at its ends.
    halfway = [a + jnp.sign(cosines) * b for a, b in zip(across, turned)]
    across = [entry / jnp.sqrt(vec3.dot(halfway, halfway) + 1e-30) for entry in halfway]

    turned = vec3.times(vec3.split_matrix(pose.scale * pose.rotation), points)
    gaps = vec3.subtract(turned, vec3.split(partners.points - pose.translation))
    columns = pulls(turned, across, MODELS["similarity"])
    return jnp.where(paired, vec3.dot(gaps, across), jnp.nan), jnp.stack(columns, 1)
