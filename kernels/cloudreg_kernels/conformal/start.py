"""A conformal map in closed form, exact for exact data wherever the pole lies."""

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.conformal.transform import Conformal, about
from cloudreg_kernels.core.batching import select
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import matmul
from cloudreg_kernels.numerics.vec3 import squared_lengths


def straight_and_bent(
    source: Array, target: Array, weights: Array, centre: Array, image: Array
) -> tuple[Conformal, Conformal, Array]:
    """The best similarity, the better of it and a bent map, and the status of the similarity.

    Equation 41 is an inversion, a shift by -c and another inversion. So if each set is inverted
    about one of its points, what is left between them is the similarity v -> R (v - c) / n.
    Both maps take the source less `centre` to the target less `image`.
    """
    x, y = (jnp.where((weights > 0)[:, None], a, 0) for a in (source - centre, target - image))
    pivot = jnp.argmin(jnp.where(weights > 0, squared_lengths(x), jnp.inf))
    (v, _), (w, reach) = _inverted(x - x[pivot]), _inverted(y - y[pivot])
    # The inversion divides each point's error by its squared distance.
    inverted = weights * (reach / jnp.max(reach)) ** 2
    sets = (jnp.stack(both) for both in ((source, v), (target, w), (weights, inverted)))
    fits = solve(*sets, model=MODELS["similarity"])
    plain, turned = (fits.transform[i] for i in (0, 1))

    zero = jnp.zeros_like(centre)
    straight = Conformal(zero, zero, plain.scale, plain.rotation, plain.apply(centre) - image)
    c = -matmul(turned.translation, turned.rotation) / turned.scale
    bent = about(Conformal(x[pivot], c, 1 / turned.scale, turned.rotation, y[pivot]), zero)
    cost = jnp.sum(weights * squared_lengths(y - bent.apply(x))) / jnp.sum(weights)
    return straight, select(cost < fits.rmse[0] ** 2, bent, straight), fits.status[0]


def _inverted(points: Array) -> tuple[Array, Array]:
    """p / |p|^2, with zero for zero, and |p|^2."""
    square = squared_lengths(points)
    return points / jnp.where(square > 0, square, 1)[:, None], square
