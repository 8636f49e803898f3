"""Whether a consensus is more than unrelated points would give."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from cloudreg_kernels.consensus.matches import (
    Matches,
    moved,
    points_at,
    squared_residuals,
    true_indices,
)
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.numerics import vec3

_PROBES = 8
_FALSE_ALARMS = 0.01


def beats_chance(transform: Similarity, inliers: Array, matches: Matches, model: Model) -> Array:
    """An a-contrario test: how many sets this large and this tight would chance alone produce?

    With k of n matches within a radius r, u parameters, m points to a sample, and a chance p that
    a wrong match lands within r, the expected number is about C(n, k) C(k, m) p^(k - u/3).
    """
    dtype = matches.weights.dtype
    n, k = matches.size.astype(dtype), jnp.sum(inliers).astype(dtype)
    m = model.min_points
    radius_squared = jnp.max(jnp.where(inliers, squared_residuals(transform, matches), 0))
    log_sets = gammaln(n + 1) - gammaln(n - k + 1) - gammaln(k - m + 1) - math.lgamma(m + 1)
    log_chance = _log_chance_of_a_hit(transform, inliers, matches, radius_squared)
    log_alarms = log_sets + (k - len(model.free) / 3) * log_chance
    return (k >= m) & (log_alarms < math.log(_FALSE_ALARMS))


def _log_chance_of_a_hit(
    transform: Similarity, inliers: Array, matches: Matches, radius_squared: Array
) -> Array:
    """log p, from how the other matches' targets crowd round a few of the moved inliers.

    Measuring it there catches clusters, repeated matches and a scale that collapses the source.
    Beyond those inside the radius, the nearest target at d adds (r / d)^2: right for points on
    surfaces, and cautious for points that fill a volume.
    """
    dtype = matches.weights.dtype
    ranks = jnp.arange(_PROBES, dtype=jnp.int32) * jnp.sum(inliers, dtype=jnp.int32) // _PROBES
    probes = true_indices(inliers)[ranks]
    landed = [a[:, None] for a in moved(transform, points_at(matches.source, probes))]
    gaps = vec3.subtract(matches.target, landed)
    others = jnp.arange(len(inliers), dtype=jnp.int32) != probes[:, None]
    squares = jnp.where(others, vec3.dot(gaps, gaps), jnp.nan)
    inside = jnp.sum((squares <= radius_squared).astype(dtype), 1)
    nearest = jnp.min(jnp.where(squares > radius_squared, squares, jnp.inf), 1)
    chance = (inside + radius_squared / nearest) / (matches.size - 1).astype(dtype)
    return jnp.mean(jnp.log(jnp.clip(chance, float(jnp.finfo(dtype).tiny), 1)))
