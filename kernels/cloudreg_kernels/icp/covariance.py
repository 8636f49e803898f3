"""The precision of a pose that surfaces give, with the directions that they leave free.

Errors in the normals seem to hold a plane against sliding, and a tube against rolling. So what such
errors alone would add to the normal matrix is taken from it. Where nothing is left, the motion is
free, and gets the source's radius for its standard deviation.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.icp.clouds import Surfaces
from cloudreg_kernels.icp.metrics import Pairs
from cloudreg_kernels.least_squares import differential
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.differential import Weighing
from cloudreg_kernels.numerics.elimination import invert, whole
from cloudreg_kernels.numerics.rows import rows_of

_LEAST_WOBBLE, _MOST_WOBBLE = 1e-4, 1 / 3  # the last is that of a direction drawn at random
# Steps a x - b x^3 towards the sign. The first lift an eigenvalue of 1e-5 to 0.2, and none past 1.
_SIGN_STEPS = np.array([(2.5, 2.32)] * 11 + [(1.5, 0.5)] * 8)


def covariance(
    chart: Chart, pose: Pose, pairs: Pairs, partners: Array, targets: Surfaces, variance: Array
) -> Array:
    """That (b, 7, 7) of the poses, for a `variance` (b,) of unit weight."""
    rows, at = jnp.maximum(partners, 0), vec3.for_points(pose)
    middles = vec3.split(rows_of(targets.middles.reshape(-1, 3), rows))
    wobble = jnp.clip(rows_of(targets.wobble.ravel(), rows), _LEAST_WOBBLE, _MOST_WOBBLE)
    u = [(a - b) / at.radius for a, b in zip(middles, at.translation)]
    zero, design = jnp.zeros_like(u[0]), differential.pulls(u, pairs.partner_normals, chart.model)
    normal = whole(differential.whitened([design], [zero], Weighing(pairs.weights)).normal)
    by_chance = Weighing(pairs.weights * wobble)
    spurious = whole(differential.equally_precise(u, [zero] * 3, by_chance, chart.model).normal)
    size = jnp.trace(normal) + jnp.trace(spurious) + 1e-30
    free = _onto_negative((normal - spurious) / size)
    both = variance * invert(normal + size * free)[0] + free * pose.radius**2
    both = jnp.moveaxis(both, -1, 0)
    return chart.covariance(pose, (both + both.mT) / 2)


def _onto_negative(symmetric: Array) -> Array:
    """The projectors (k, k, b) onto the eigenvectors of negative eigenvalues, all within -1 to 1.

    Newton and Schulz's iteration gives the sign of a matrix with no call to LAPACK.
    """

    def product(a: Array, b: Array) -> Array:
        terms = [a[:, k, None] * b[None, k] for k in range(len(a))]
        return sum(terms[1:], terms[0])

    def step(x: Array, factors: Array) -> tuple[Array, None]:
        return factors[0] * x - factors[1] * product(x, product(x, x)), None

    sign, _ = lax.scan(step, symmetric, jnp.asarray(_SIGN_STEPS, symmetric.dtype))
    half = (np.eye(len(sign), dtype=sign.dtype)[..., None] - sign) / 2
    return product(half, half)  # so that what rounding leaves is tiny, and not negative
