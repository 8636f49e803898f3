"""A robust fit of a sphere, and the figures that tell one from a pipe, a head or a lamp."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import AnyArray, matmul
from cloudreg_kernels.numerics.regression import regress

_ITERATIONS = 10
_TUKEY, _KEPT_VARIANCE = 4.685, 0.83  # the weights keep this share of a normal variance
_FIRST_WIDTH, _WIDEST = 0.1, 0.2  # radii
_SHELL, _SILHOUETTE = 1.25, 0.9  # radii


class SphereFit(NamedTuple):
    centre: AnyArray  # (3,)
    radius: AnyArray
    normal_matrix: AnyArray  # (4, 4) of the centre and the radius, for errors of 1
    noise: AnyArray  # the standard deviation of the points about the sphere
    on: AnyArray  # the number of points on it
    against: (
        AnyArray  # those that are inside it, close round it, or beside it in the scanner's view
    )
    out_of_round: AnyArray  # the RMS that an ellipsoid explains, beyond what noise would give it
    facing: AnyArray  # (3,) the mean outward normal of the points on it


@jax.jit
@jax.vmap
def fit_spheres(points: Array, weights: Array, beam: Array) -> SphereFit:
    """Fit a sphere to each patch (3, n), from the unit sphere.

    Tukey's loss starts narrow, so that the fit spreads from the part that suggested the sphere.

    Args:
        beam: The unit direction from the scanner, or zeros if its place is not known.
    """
    dtype = points.dtype

    def linearised(sphere: Array, width: Array) -> tuple[Array, Array, Array]:
        offsets = points - sphere[:3, None]
        distances = jnp.sqrt(vec3.dot(list(offsets), list(offsets)) + 1e-30)
        residuals = distances - sphere[3]
        rows = jnp.concatenate([offsets / distances, jnp.ones_like(distances)[None]])
        return residuals, rows, weights * jnp.maximum(1 - (residuals / width) ** 2, 0) ** 2

    def noise(residuals: Array, robust: Array) -> Array:
        return jnp.sqrt(
            jnp.sum(robust * residuals**2) / jnp.maximum(robust.sum() - 4, 1) / _KEPT_VARIANCE
        )

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        residuals, rows, robust = linearised(*state)
        sums = matmul(rows * robust, jnp.concatenate([rows, residuals[None]]).T)
        # Eliminate the radius, and solve for the centre.
        gains = sums[3] / (sums[3, 3] + 1e-9)
        reduced = sums[:3] - sums[:3, 3:4] * gains + 1e-4 * jnp.eye(3, 5, dtype=dtype)
        shift = jnp.stack(list(vec3.solve(vec3.split_matrix(reduced[:, :3]), list(reduced[:, 4]))))
        sphere = state[0] + jnp.append(shift, gains[4] - jnp.sum(gains[:3] * shift))
        return sphere, jnp.clip(_TUKEY * noise(residuals, robust), 1e-4, _WIDEST)

    start = jnp.array([0, 0, 0, 1], dtype), jnp.array(_FIRST_WIDTH, dtype)
    sphere, width = lax.fori_loop(0, _ITERATIONS, step, start)
    residuals, rows, robust = linearised(sphere, width)
    on, sigma = jnp.where(robust > 0, weights, 0), noise(residuals, robust)

    x, y, z, one = rows
    harmonics = jnp.stack([x, y, z, one, x * y, y * z, z * x, x * x - y * y, 3 * z * z - 1])
    gained = regress(harmonics * on, residuals * on).gained[4:].sum()
    by_chance = 25 * sigma**2  # a chi-square of five degrees passes this once in 7,000 times

    distances = residuals + sphere[3]
    off_axis = distances**2 * (1 - vec3.dot([x, y, z], list(beam)) ** 2)
    in_view = (off_axis < (_SILHOUETTE * sphere[3]) ** 2) & beam.any()
    near = (distances < _SHELL * sphere[3]) | in_view
    count = jnp.maximum(on.sum(), 1)
    return SphereFit(
        centre=sphere[:3],
        radius=sphere[3],
        normal_matrix=matmul(rows * robust, rows.T),
        noise=sigma,
        on=on.sum(),
        against=jnp.sum(jnp.where(near, weights - on, 0)),
        out_of_round=jnp.sqrt(jnp.maximum(gained - by_chance, 0) / count),
        facing=(rows[:3] * on).sum(1) / count,
    )
