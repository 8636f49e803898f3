"""Poses from matches that agree with one another, in the manner of SC2-PCR and TurboReg."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import vec3
from cloudreg_kernels.closed_form import solve
from cloudreg_kernels.fusion import Tree
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity, matmul

_LENGTH_SLACK = 1.0  # voxels by which two matches may change their distance
_COSINE_SLACK = 0.2  # and the cosines among their normals and the line between them
_SHORTEST_LINK = 4.0  # voxels; closer matches agree because they share their neighbourhoods
_INLIER_RADIUS = 2.0


@partial(jax.jit, static_argnames="model")
def propose(
    source: Array, target: Array, source_normals: Array, target_normals: Array, model: Model
) -> tuple[Similarity, Array]:
    """One pose for each of k matches, from its best triangle, and how many matches it suits.

    All four arrays are (k, 3), row for row. A padding row is NaN.
    """
    linked = jnp.ones((len(source),) * 2, bool)
    shapes = _pair_shapes(source, source_normals), _pair_shapes(target, target_normals)
    for a, b, slack in zip(*shapes, (_LENGTH_SLACK, *[_COSINE_SLACK] * 3)):
        linked &= jnp.abs(a - b) < slack
    links = (linked & (shapes[0][0] > _SHORTEST_LINK)).astype(jnp.float32)

    # Wrong matches are linked by chance, but seldom have neighbours in common as well.
    strength = links * matmul(links, links)
    second = jnp.argmax(strength, 1)
    third = jnp.argmax(strength * strength[second], 1)
    triangles = jnp.stack([jnp.arange(len(source)), second, third], 1)
    poses = solve(source[triangles], target[triangles], model=model).transform

    gaps = vec3.split(_single(poses).apply(_single(source)) - _single(target))
    return poses, jnp.sum(links * (vec3.dot(gaps, gaps) < _INLIER_RADIUS**2), 1)


def _single(values: Tree) -> Tree:
    """The (k, k) tables need only float32, while the poses stay rotations to the last digit."""
    return jax.tree.map(lambda array: array.astype(jnp.float32), values)


def _pair_shapes(points: Array, normals: Array) -> list[Array]:
    """What a rigid motion keeps of each two oriented points, as (k, k) tables."""
    points, normals = _single((points, normals))
    gap = vec3.subtract(vec3.split(points[:, None]), vec3.split(points[None]))
    first, second = vec3.split(normals[:, None]), vec3.split(normals[None])
    length = jnp.sqrt(vec3.dot(gap, gap))
    cosines = vec3.dot(first, second), vec3.dot(first, gap) / length, vec3.dot(second, gap) / length
    return [length, *map(jnp.abs, cosines)]
