"""One problem's matches, laid out for sampling and scoring.

A pose is held as twelve numbers on a first axis: the linear part row by row, and the shift. XLA
compiles a loop for each array that it stores, so few arrays keep the first call short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.numerics.counting import running_count
from cloudreg_kernels.numerics.fusion import stored


class Matches(NamedTuple):
    """One problem's matches, with those of positive weight first."""

    # (6, n): a row for each axis of the source and of the target, over which a loop vectorises.
    # They are NaN after the first `size`, so that those never agree.
    points: Array
    weights: Array | None  # (n,)
    size: Array  # (), int32
    threshold: Array  # ()
    order: Array | None = None  # (n,) their rows in the input, if they are sorted by their scores


def points_at(points: Array, indices: Array) -> Array:
    """The columns (6, ...) at indices that are known to be in range, which spares the checks."""
    return points.at[:, indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pack(
    source: Array,
    target: Array,
    threshold: Array,
    weights: Array | None = None,
    scores: Array | None = None,
) -> Matches:
    """Put the matches of positive weight first, so that the draws do not depend on any padding."""
    points, n = jnp.concatenate([source, target], 1).T, len(source)
    if scores is not None:
        weights = jnp.ones_like(scores) if weights is None else weights
        order = jnp.lexsort((-scores, weights <= 0)).astype(jnp.int32)
        return pack(source[order], target[order], threshold, weights[order])._replace(order=order)
    if weights is None:
        return Matches(stored(points), None, jnp.int32(n), threshold)
    count, numbers = running_count(weights > 0), jnp.arange(n, dtype=jnp.int32)
    order = (0 * numbers).at[jnp.where(weights > 0, count - 1, n)].set(numbers, mode="drop")
    points = stored(jnp.where(numbers < count[-1], points_at(points, order), jnp.nan))
    return Matches(points, weights[order], count[-1], threshold)


def unpack(mask: Array, matches: Matches, weights: Array | None) -> Array:
    """Put a mask over packed matches back into the order of the input."""
    if matches.order is not None:
        return mask.at[matches.order].set(mask, unique_indices=True)
    return mask if weights is None else (weights > 0) & mask[running_count(weights > 0) - 1]


def pose_of(transform: Similarity) -> Array:
    """The poses (12, ...) of transforms (...,)."""
    linear = (transform.scale[..., None, None] * transform.rotation).reshape(
        *transform.scale.shape, 9
    )
    return jnp.moveaxis(jnp.concatenate([linear, transform.translation], -1), -1, 0)


def moved(pose: Array, source: Vec) -> Vec:
    """Points, given as components (n,), under poses (12, ...), as components (..., n)."""
    entries = list(pose[..., None])
    return vec3.add(vec3.times([entries[0:3], entries[3:6], entries[6:9]], source), entries[9:])


def squared_residuals(pose: Array, points: Array) -> Array:
    """The squared length (..., n) of each match's residual under poses (12, ...)."""
    columns = list(points)
    r = vec3.subtract(columns[3:], moved(pose, columns[:3]))
    return vec3.dot(r, r)
