"""Small steps from a similarity: the seven parameters that Gauss-Newton and covariances use."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity, stepped
from cloudreg_kernels.least_squares.differential import normal_equations
from cloudreg_kernels.numerics import vec3


@dataclass(frozen=True)
class Chart:
    """Shift of the source's origin (3), rotation about the target's axes (3), relative scale.

    A step holds only the model's free parameters, with shifts in units of `radius`. Centre the
    source first, and the shift is that of its centroid.
    """

    model: Model
    radius: Array

    @property
    def unknowns(self) -> int:
        return len(self.model.free)

    def move(self, transform: Similarity, step: Array) -> Similarity:
        return stepped(transform, self._expand(step))

    def linear(self, transform: Similarity, points: Array) -> Array:
        """The transform's derivative by the points (n, 3): one for all, or one for each."""
        return transform.scale * transform.rotation

    def normal_equations(
        self, transform: Similarity, source: Array, misfits: Array, weights: Array
    ) -> tuple[Array, Array]:
        """J^T W J and J^T W r, for misfits (n, 3) that are equally precise on every axis."""
        linear = vec3.split_matrix(transform.scale * transform.rotation)
        offsets = vec3.join(vec3.times(linear, vec3.split(source)))
        return normal_equations(offsets, misfits, weights, self.radius, self.model)

    def covariance(self, transform: Similarity, of_step: Array) -> Array:
        """A step's covariance as 7x7, in the target's units, with zero rows where fixed."""
        return self._expand(self._expand(of_step).T)

    def _expand(self, free: Array) -> Array:
        full = jnp.zeros((*free.shape[:-1], 7), free.dtype)
        full = full.at[..., np.array(self.model.free)].set(free)
        return full * jnp.where(np.arange(7) < 3, self.radius, 1)
