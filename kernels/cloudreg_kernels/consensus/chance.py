"""Whether a consensus is more than unrelated points would give."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.consensus.matches import Matches, moved, points_at
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.numerics.counting import running_count
from cloudreg_kernels.numerics.fusion import sum_and_least

_PROBES, _ROUNDS = 8, 8
_FALSE_ALARMS = 0.01
_UNSURE = 2.0  # by which one round's log p may be off, where a scan is far denser in some places


def beats_chance(
    pose: Array, squares: Array, inliers: Array, matches: Matches, model: Model
) -> Array:
    """An a-contrario test: how many sets this large and this tight would chance alone produce?

    With k of n matches within a radius r, u parameters, m points to a sample, and a chance p that
    a wrong match lands within r, the expected number is about C(n, k) C(k, m) p^(k - u/3). One
    round of probes gives p for most problems; those near the limit get all the rounds.

    Args:
        squares: The squared residuals (b, n) under the poses (b, 12).
    """
    State = tuple[Array, Array, Array]

    n, m = matches.size.astype(pose.dtype), model.min_points
    k, widest = jax.vmap(sum_and_least)(inliers.astype(pose.dtype), jnp.where(inliers, -squares, 0))
    log_sets = _log_factorial(n) - _log_factorial(n - k) - _log_factorial(k - m)
    log_sets -= math.lgamma(m + 1) + math.log(_FALSE_ALARMS)
    probe = jax.vmap(_log_chance_of_a_hit, (0, 0, 0, 0, 0, None))

    def step(state: State) -> State:
        turn, excess, unsure = state
        log_chance = probe(pose, inliers, k.astype(jnp.int32), matches, -widest, turn)
        found = log_sets + (k - len(model.free) / 3) * log_chance
        excess = jnp.where(unsure, excess + found, excess)
        is_near = (k > _PROBES) & (jnp.abs(found) < _UNSURE * k)
        return turn + 1, excess, jnp.where(turn == 0, is_near, unsure)

    start = jnp.int32(0), jnp.zeros_like(k), jnp.ones_like(k, bool)
    _, excess, _ = lax.while_loop(lambda x: (x[0] < _ROUNDS) & jnp.any(x[2]), step, start)
    return (k >= m) & (excess < 0)


def _log_chance_of_a_hit(
    pose: Array, inliers: Array, count: Array, matches: Matches, radius_squared: Array, turn: Array
) -> Array:
    """log p, from how the other matches' targets crowd round a few of the moved inliers.

    Measuring it there catches clusters, repeated matches and a scale that collapses the source.
    Beyond those inside the radius, the nearest target at d adds (r / d)^2: right for points on
    surfaces, and cautious for points that fill a volume.
    """
    dtype = pose.dtype
    ranks = (jnp.arange(_PROBES, dtype=jnp.int32) * _ROUNDS + turn) * count // (_PROBES * _ROUNDS)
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
