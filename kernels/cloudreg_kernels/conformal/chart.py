"""Small steps from a conformal map. To first order, a step is Mikhail's polynomials (45)."""

from dataclasses import dataclass

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from cloudreg_kernels import vec3
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.dtypes import holds_jax
from cloudreg_kernels.fusion import stored, sum_together
from cloudreg_kernels.models import CONFORMAL
from cloudreg_kernels.rotations import small_rotation
from cloudreg_kernels.transforms import AnyArray, matmul


@dataclass(frozen=True)
class ConformalChart:
    """The seven parameters of `Chart`, and k: the change of c, as seen in the target.

    With u the image less that of the centre, in units of `radius`, a step (t, w, s, k) moves it by
    t + w x u + s u + 2 (k.u) u - |u|^2 k.
    """

    radius: Array

    model = CONFORMAL
    unknowns = 10

    def move(self, transform: Conformal, step: Array) -> Conformal:
        return Conformal(
            transform.centre,
            transform.c + matmul(self._to_c(transform), step[7:]),
            transform.scale * jnp.exp(step[6]),
            matmul(small_rotation(step[3:6]), transform.rotation),
            transform.translation + self.radius * step[:3],
        )

    def linear(self, transform: Conformal, points: Array) -> Array:
        return transform.local_scale(points)[:, None, None] * transform.local_rotation(points)

    def covariance(self, transform: Conformal, of_step: Array) -> Array:
        """10x10, in the target's units, and for c in the source's."""
        eye = jnp.eye(4, dtype=of_step.dtype)
        units = jax.scipy.linalg.block_diag(self.radius * eye[:3, :3], eye, self._to_c(transform))
        return matmul(matmul(units, of_step), units.T)

    def normal_equations(
        self, transform: Conformal, source: Array, misfits: Array, weights: Array
    ) -> tuple[Array, Array]:
        """From 24 sums over the points, where the Jacobian's product would take 330."""
        u = vec3.split(stored((transform.apply(source) - transform.translation) / self.radius))
        r = [weights * a for a in vec3.split(stored(misfits))]
        wu, square, outward = [weights * a for a in u], vec3.dot(u, u), vec3.dot(u, r)
        terms = [weights, *wu, *(wu[i] * u[j] for i in range(3) for j in range(i + 1))]
        terms += [*(square * a for a in wu), weights * square * square]
        terms += [*r, *vec3.cross(u, r), outward]
        terms += [2 * outward * a - square * b for a, b in zip(u, r)]
        sums = jnp.stack(sum_together(terms))
        normal = matmul(jnp.asarray(_NORMAL, sums.dtype), sums[:14]).reshape(10, 10)
        return self.radius**2 * normal, -self.radius * sums[14:]

    def _to_c(self, transform: Conformal) -> Array:
        return transform.scale / self.radius * transform.rotation.T


def mikhail_terms(u: AnyArray) -> AnyArray:
    """What each of the ten parameters adds to points u (..., 3), shape (10, ..., 3).

    The first seven are the differential similarity.
    """
    xp = jnp if holds_jax(u) else np
    axes = xp.eye(3, dtype=u.dtype).reshape(3, *(1,) * (u.ndim - 1), 3)
    along, square = xp.sum(axes * u, -1, keepdims=True), xp.sum(u * u, -1, keepdims=True)
    shifts = xp.broadcast_to(axes, (3, *u.shape))
    return xp.concatenate([shifts, xp.cross(axes, u), u[None], 2 * along * u - square * axes])


def _normal_of(sums: np.ndarray) -> np.ndarray:
    """sum J^T J of those terms, from the sums of 1, u, u u^T, |u|^2 u and |u|^4."""
    count, first, third, fourth = sums[0], sums[1:4], sums[10:13], sums[13]
    second, eye = sums[4 + np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])], np.eye(3)
    trace = np.trace(second)
    upper = np.zeros((10, 10))
    upper[:3] = np.c_[count * eye, -np.cross(eye, first), first, 2 * second - trace * eye]
    upper[3:6, 3:6], upper[3:6, 7:] = trace * eye - second, -np.cross(eye, third)
    upper[6, 6:], upper[7:, 7:] = np.r_[trace, third], fourth * eye
    return np.triu(upper) + np.triu(upper, 1).T


_NORMAL = np.stack([_normal_of(one).ravel() for one in np.eye(14)], -1)
