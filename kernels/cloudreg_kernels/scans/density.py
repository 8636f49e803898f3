"""Where a scanner stood, from how its points thin out with range.

Beams at equal steps of azimuth and elevation leave a density that is proportional to
cos(incidence) / (range^2 cos(elevation)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.transforms import AnyArray, matmul
from cloudreg_kernels.numerics.elimination import invert

_STEPS = 30
_WIDTH = 0.2  # of the loss, in the density's logarithm


class Probes(NamedTuple):
    """Places on whole surfaces, in units of about their median range."""

    points: AnyArray  # (3, n)
    normals: AnyArray  # (3, n)
    logarithms: AnyArray  # (n,) of the density
    weights: AnyArray  # (n,) 1, or 0 for padding


def misfits(scanner: AnyArray, probes: Probes) -> AnyArray:
    """What a scanner leaves unexplained of each logarithm, for NumPy or JAX.

    Args:
        scanner: (6,) its place, and its axis at any length.
    """
    xp = jnp if holds_jax(scanner) else np
    rays, axis = list(probes.points - scanner[:3, None]), list(scanner[3:])
    ranges = xp.sqrt(vec3.dot(rays, rays) + 1e-18)
    facing = abs(vec3.dot(rays, list(probes.normals))) / ranges
    rise = vec3.dot(rays, axis) / (ranges * xp.sqrt(vec3.dot(axis, axis) + 1e-30))
    gaps = probes.logarithms - xp.log((facing + 0.002) / (ranges**2 * xp.sqrt(1.001 - rise**2)))
    return probes.weights * (gaps - (probes.weights * gaps).sum() / probes.weights.sum())


@jax.jit
def best_scanner(starts: Array, probes: Probes) -> Array:
    """The scanner (6,) that explains the most, by Levenberg-Marquardt from each start (k, 6)."""

    def cost(scanner: Array) -> Array:
        return jnp.sqrt(1 + (misfits(scanner, probes) / _WIDTH) ** 2).sum()

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scanner, least, damping = state
        gaps, slopes = misfits(scanner, probes), jax.jacfwd(misfits)(scanner, probes)
        weighted = slopes.T * lax.rsqrt(1 + (gaps / _WIDTH) ** 2)
        normal = matmul(weighted, slopes)
        damped = normal + damping * jnp.trace(normal) * jnp.eye(6, dtype=normal.dtype)
        tried = scanner - matmul(invert(damped)[0], matmul(weighted, gaps))
        is_better = (new := cost(tried)) < least
        return (
            jnp.where(is_better, tried, scanner),
            jnp.where(is_better, new, least),
            damping * jnp.where(is_better, 0.3, 5).astype(damping.dtype),
        )

    def fitted(start: Array) -> tuple[Array, Array, Array]:
        return lax.fori_loop(0, _STEPS, step, (start, cost(start), jnp.array(0.01, start.dtype)))

    scanners, costs, _ = jax.vmap(fitted)(starts)
    return scanners[jnp.argmin(costs)]
