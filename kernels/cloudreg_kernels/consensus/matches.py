"""One problem's matches, laid out for sampling and scoring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import vec3
from cloudreg_kernels.fusion import stored
from cloudreg_kernels.transforms import Similarity


class Matches(NamedTuple):
    """The matches of positive weight come first."""

    source: Array  # (n, 3)
    target: Array  # (n, 3); NaN after the first `size`, so that those never agree
    weights: Array  # (n,)
    size: Array  # (), int32
    threshold: Array  # ()


def front(mask: Array) -> Array:
    """The indices where a mask (n,) holds, in order, followed by zeros."""
    n = len(mask)
    places = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, n)
    return jnp.zeros(n, jnp.int32).at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")


def rows(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range, which spares the loop its checks."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pack(source: Array, target: Array, weights: Array, threshold: Array) -> Matches:
    """Matches from points (n, 3). Packing makes the draws independent of any padding."""
    order, size = stored((front(weights > 0), jnp.sum(weights > 0, dtype=jnp.int32)))
    x, y = rows(source, order), rows(target, order)
    used = jnp.arange(len(order), dtype=jnp.int32)[:, None] < size
    return Matches(x, jnp.where(used, y, jnp.nan), rows(weights, order), size, threshold)


def unpack(mask: Array, weights: Array) -> Array:
    """A mask over packed matches, in the order of the input."""
    return (weights > 0) & mask[jnp.cumsum(weights > 0, dtype=jnp.int32) - 1]


def moved(transform: Similarity, source: Array) -> vec3.Vec:
    """Points (n, 3) under transforms (...,), as components (..., n)."""
    linear = stored(transform.scale[..., None, None] * transform.rotation)[..., None, :, :]
    turned = vec3.times(vec3.split_matrix(linear), vec3.split(source))
    return [a + b for a, b in zip(turned, vec3.split(transform.translation[..., None, :]))]


def squared_residuals(transform: Similarity, matches: Matches) -> Array:
    """Shape (..., n) for transforms (...,)."""
    r = vec3.subtract(vec3.split(matches.target), moved(transform, matches.source))
    return vec3.dot(r, r)
