"""Poses from matches that agree with one another, in the manner of SC2-PCR and TurboReg."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity, matmul
from cloudreg_kernels.numerics.fusion import Tree

_LENGTH_SLACK = 1.0  # voxels by which two matches may change their distance
_COSINE_SLACK = 0.2  # and the cosines among their normals and the line between them
_SHORTEST_LINK = 4.0  # voxels; closer matches agree because they share their neighbourhoods
_INLIER_RADIUS = 2.0
_COPLANAR = 0.95, 0.5  # a cosine, and voxels
_PRIOR = 0.1  # matches that count as facing each way, so that few still differ from none
_TILT = 0.03  # radians by which levelled scans may lean against each other


@partial(jax.jit, static_argnames="model")
def propose(
    source: Array,
    target: Array,
    source_normals: Array,
    target_normals: Array,
    levelled: Array,
    stretch: Array,
    model: Model,
) -> tuple[Similarity, Array]:
    """One pose for each of k matches, from its best triangle, and the votes of those it suits.

    The first four arrays are (k, 3), row for row. A padding row is NaN.

    Args:
        levelled: Whether two matches must also keep their difference in height.
        stretch: The share by which the scale may differ from 1.
    """
    (length, height, *cosines), theirs = (
        _pair_shapes(source, source_normals),
        _pair_shapes(target, target_normals),
    )
    slack = _LENGTH_SLACK + _single(stretch) * length
    linked = (length > _SHORTEST_LINK) & (jnp.abs(length - theirs[0]) < slack)
    linked &= ~levelled | (jnp.abs(height - theirs[1]) < slack + _TILT * length)
    for a, b in zip(cosines, theirs[2:]):
        linked &= jnp.abs(a - b) < _COSINE_SLACK
    # Two points of one plane agree wherever that plane slides.
    linked &= (cosines[0] < _COPLANAR[0]) | (cosines[1] * length > _COPLANAR[1] + _TILT * length)
    links = linked.astype(jnp.float32)

    # Wrong matches are linked by chance, but seldom have neighbours in common as well.
    strength = links * matmul(links, links)
    second = jnp.argmax(strength, 1)
    third = jnp.argmax(strength * strength[second], 1)
    triangles = jnp.stack([jnp.arange(len(source)), second, third], 1)
    poses = solve(source[triangles], target[triangles], model=model).transform

    gaps = vec3.split(_single(poses).apply(_single(source)) - _single(target))
    return poses, _votes(links * (vec3.dot(gaps, gaps) < _INLIER_RADIUS**2), source_normals)


def _votes(suited: Array, normals: Array) -> Array:
    """The count of each row's matches if they face every way, and far less if all face one."""
    normals = jnp.nan_to_num(_single(normals))
    scatter = matmul(suited, (normals[:, :, None] * normals[:, None]).reshape(-1, 9))
    rows = vec3.add_diagonal(vec3.split_matrix(scatter.reshape(-1, 3, 3)), jnp.float32(_PRIOR))
    volume = vec3.dot(rows[0], vec3.cross(rows[1], rows[2]))
    return jnp.where(jnp.any(scatter > 0, 1), 3 * jnp.cbrt(volume), 0)


def _single(values: Tree) -> Tree:
    """Cast to float32, which is enough for the (k, k) tables. The poses keep all their digits."""
    return jax.tree.map(lambda array: array.astype(jnp.float32), values)


def _pair_shapes(points: Array, normals: Array) -> list[Array]:
    """Length, rise and three cosines of each two oriented points, as (k, k) tables."""
    points, normals = _single((points, normals))
    gap = vec3.subtract(vec3.split(points[:, None]), vec3.split(points[None]))
    first, second = vec3.split(normals[:, None]), vec3.split(normals[None])
    length = jnp.sqrt(vec3.dot(gap, gap))
    cosines = vec3.dot(first, second), vec3.dot(first, gap) / length, vec3.dot(second, gap) / length
    return [length, gap[2], *map(jnp.abs, cosines)]
