"""Small steps from a conformal map. To first order, a step is Mikhail's polynomials (45)."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.models import CONFORMAL
from cloudreg_kernels.core.transforms import matmul, stepped
from cloudreg_kernels.least_squares.differential import normal_equations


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
        moved = stepped(transform, jnp.concatenate([self.radius * step[:3], step[3:7]]))
        return replace(moved, c=transform.c + matmul(self._to_c(transform), step[7:]))

    def linear(self, transform: Conformal, points: Array) -> Array:
        return transform.local_scale(points)[:, None, None] * transform.local_rotation(points)

    def covariance(self, transform: Conformal, of_step: Array) -> Array:
        """A step's covariance as 10x10: in the target's units, and for c in the source's."""
        eye = jnp.eye(4, dtype=of_step.dtype)
        units = jax.scipy.linalg.block_diag(self.radius * eye[:3, :3], eye, self._to_c(transform))
        return matmul(matmul(units, of_step), units.T)

    def normal_equations(
        self, transform: Conformal, source: Array, misfits: Array, weights: Array
    ) -> tuple[Array, Array]:
        offsets = transform.apply(source) - transform.translation
        return normal_equations(offsets, misfits, weights, self.radius, self.model)

    def _to_c(self, transform: Conformal) -> Array:
        return transform.scale / self.radius * transform.rotation.T
