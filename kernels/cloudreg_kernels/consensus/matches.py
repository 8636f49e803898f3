"""One problem's matches, laid out for sampling and scoring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core.transforms import Similarity, matmul
from cloudreg_kernels.numerics import vec3
from cloudreg_kernels.numerics.fusion import stored, stored_together
from cloudreg_kernels.numerics.vec3 import Vec

_RUN = 32


class Matches(NamedTuple):
    """One problem's matches, with those of positive weight first."""

    # An array (n,) for each axis, over which a loop vectorises.
    source: Vec
    target: Vec  # NaN after the first `size`, so that those never agree
    weights: Array  # (n,)
    size: Array  # (), int32
    threshold: Array  # ()


def true_indices(mask: Array) -> Array:
    """The indices where a mask (n,) holds, in order, followed by zeros."""
    n = len(mask)
    places = jnp.where(mask, _running_count(mask) - 1, n)
    return jnp.zeros(n, jnp.int32).at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")


def _running_count(mask: Array) -> Array:
    """`cumsum`. Within short runs, a product with a triangle of ones is several times faster."""
    runs = jnp.pad(mask, (0, -len(mask) % _RUN)).reshape(-1, _RUN).astype(jnp.float32)
    within = matmul(runs, jnp.tri(_RUN, dtype=jnp.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1], dtype=jnp.int32) - within[:, -1]
    return (within + before[:, None]).reshape(-1)[: len(mask)]


def rows(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range, which spares the loop its checks."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def points_at(points: Vec, indices: Array) -> Vec:
    """The points at indices of any shape that are known to be in range."""
    return [rows(axis, indices) for axis in points]


def pack(source: Array, target: Array, weights: Array, threshold: Array) -> Matches:
    """Put the matches of positive weight first, so that the draws do not depend on any padding."""
    order, size = stored((true_indices(weights > 0), jnp.sum(weights > 0, dtype=jnp.int32)))
    used = jnp.arange(len(order), dtype=jnp.int32)[:, None] < size
    x, y = rows(source, order), jnp.where(used, rows(target, order), jnp.nan)
    ours, theirs = stored_together((vec3.split(x), vec3.split(y)))
    return Matches(ours, theirs, rows(weights, order), size, threshold)


def unpack(mask: Array, weights: Array) -> Array:
    """Put a mask over packed matches back into the order of the input."""
    return (weights > 0) & mask[_running_count(weights > 0) - 1]


def moved(transform: Similarity, source: Vec) -> Vec:
    """Points, given as components (n,), under transforms (...,), as components (..., n)."""
    linear = stored(transform.scale[..., None, None] * transform.rotation)[..., None, :, :]
    turned = vec3.times(vec3.split_matrix(linear), source)
    return [a + b for a, b in zip(turned, vec3.split(transform.translation[..., None, :]))]


def squared_residuals(transform: Similarity, matches: Matches) -> Array:
    """The squared length (..., n) of each match's residual under transforms (...,)."""
    r = vec3.subtract(matches.target, moved(transform, matches.source))
    return vec3.dot(r, r)
