"""Whether a consensus is more than unrelated points would give."""

import math

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.consensus.matches import Matches, moved, points_at
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.numerics.counting import running_count
from cloudreg_kernels.numerics.fusion import sum_and_least

_PROBES = 8
_FALSE_ALARMS = 0.01


def beats_chance(
    pose: Array, squares: Array, inliers: Array, matches: Matches, model: Model
) -> Array:
    """An a-contrario test: how many sets this large and this tight would chance alone produce?

    With k of n matches within a radius r, u parameters, m points to a sample, and a chance p that
    a wrong match lands within r, the expected number is about C(n, k) C(k, m) p^(k - u/3).

    Args:
        squares: The squared residuals (n,) under the pose.
    """
    n, m = matches.size.astype(pose.dtype), model.min_points
    k, widest = sum_and_least(inliers.astype(pose.dtype), jnp.where(inliers, -squares, 0))
    log_sets = _log_factorial(n) - _log_factorial(n - k) - _log_factorial(k - m)
    log_chance = _log_chance_of_a_hit(pose, inliers, k.astype(jnp.int32), matches, -widest)
    log_alarms = log_sets - math.lgamma(m + 1) + (k - len(model.free) / 3) * log_chance
    return (k >= m) & (log_alarms < math.log(_FALSE_ALARMS))


def _log_chance_of_a_hit(
    pose: Array, inliers: Array, count: Array, matches: Matches, radius_squared: Array
) -> Array:
    """log p, from how the other matches' targets crowd round a few of the moved inliers.

    Measuring it there catches clusters, repeated matches and a scale that collapses the source.
    Beyond those inside the radius, the nearest target at d adds (r / d)^2: right for points on
    surfaces, and cautious for points that fill a volume.
    """
    dtype = pose.dtype
    ranks = jnp.arange(_PROBES, dtype=jnp.int32) * count // _PROBES
    probes = jnp.sum(running_count(inliers)[:-1] <= ranks[:, None], 1, jnp.int32)
    landed = [a[:, None] for a in moved(pose, list(points_at(matches.points, probes)[:3]))]
    gaps = vec3.subtract(list(matches.points[3:]), landed)
    others = jnp.arange(len(inliers), dtype=jnp.int32) != probes[:, None]
    squares = jnp.where(others, vec3.dot(gaps, gaps), jnp.nan)
    inside, nearest = sum_and_least(
        (squares <= radius_squared).astype(dtype),
        jnp.where(squares > radius_squared, squares, jnp.inf),
    )
    chance = (inside + radius_squared / nearest) / (matches.size - 1).astype(dtype)
    return jnp.mean(jnp.log(jnp.clip(chance, float(jnp.finfo(dtype).tiny), 1)))


def _log_factorial(x: Array) -> Array:
    """Stirling's series, which is within 0.003."""
    return (x + 0.5) * jnp.log(x + 1) - (x + 1) + math.log(2 * math.pi) / 2 + 1 / (12 * (x + 1))
