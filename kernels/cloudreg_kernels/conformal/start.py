"""A conformal map in closed form, exact for exact data wherever the pole lies."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.closed_form.moments import offsets
from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.conformal.chart import ConformalChart, held_at
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.numerics.fusion import chosen, in_one_loop, sum_together


@jax.jit
def straight_and_bent(
    source: Array, target: Array, weights: Array, centre: Vec, image: Vec, radius: Array
) -> tuple[Pose, Pose, Array]:
    """The best similarity, the better of it and a bent map, and the status of the similarity.

    Equation 41 is an inversion, a shift by -c and another inversion. So if each set is inverted
    about one of its points, what is left between them is the similarity v -> R (v - c) / n.
    Both maps take the source (..., n, 3) less `centre` to the target less `image`.
    """
    x, y = (offsets(a, b, weights) for a, b in ((source, centre), (target, image)))
    nearest = jnp.argmin(jnp.where(weights > 0, vec3.dot(x, x), jnp.inf), -1)[..., None, None]
    sets = jnp.stack([source, target])
    pivots = jnp.take_along_axis(sets, nearest[None], -2, mode="clip")
    arms = jnp.where((weights > 0)[..., None], sets - pivots, 0)
    squares = vec3.squared_lengths(arms)
    v, w = arms / jnp.where(squares > 0, squares, 1)[..., None]
    # The inversion divides each point's error by its squared distance.
    inverted = weights * (squares[1] / radius[..., None] ** 2) ** 2
    stacked = (jnp.stack(both) for both in ((source, v), (target, w), (weights, inverted)))
    fits = solve(*stacked, model=MODELS["similarity"])
    poses = [Pose.of(fits.transform[i], radius) for i in (0, 1)]
    straight, bent = in_one_loop(
        _centred, *poses, centre, image, *(vec3.split(pivot[..., 0, :]) for pivot in pivots)
    )

    def weighted_squares(pose: Pose, chart: Chart) -> Array:
        own = vec3.for_points(pose)
        r = vec3.subtract(vec3.subtract(y, own.translation), chart.offsets(own, x))
        return weights * vec3.dot(r, r)

    with_seven, with_ten = sum_together(
        [
            weighted_squares(straight, Chart(MODELS["similarity"])),
            weighted_squares(bent, ConformalChart()),
        ]
    )
    return straight, chosen(with_ten < with_seven, bent, straight), fits.status[0]


def _centred(
    plain: Pose, inverted: Pose, centre: Vec, image: Vec, here: Vec, there: Vec
) -> tuple[Pose, Pose]:
    """The maps between the centred sets, from the two fits. The inversion was at here and there."""
    shift = vec3.subtract(vec3.add(plain.turned(centre), plain.translation), image)
    straight = plain._replace(translation=shift, c=[0 * a for a in shift])
    scale, back = 1 / inverted.scale, vec3.transpose(inverted.rotation)
    c = [-scale * a for a in vec3.times(back, inverted.translation)]
    bent = inverted._replace(scale=scale, translation=vec3.subtract(there, image), c=c)
    return straight, held_at(bent, vec3.subtract(centre, here))
