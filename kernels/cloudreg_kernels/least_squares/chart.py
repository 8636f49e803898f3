"""Small steps from a similarity: the seven parameters that Gauss-Newton and covariances use."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.core.vec3 import Mat, Vec


class Pose(NamedTuple):
    """A transform with one array (...,) for each number, so that one loop can step a batch."""

    scale: Array
    rotation: Mat
    translation: Vec
    radius: Array  # the length that a step's shifts are measured in
    c: Vec = ()  # the conformal model's

    @classmethod
    def of(cls, transform: Similarity, radius: Array) -> "Pose":
        rotation = vec3.split_matrix(transform.rotation)
        return cls(transform.scale, rotation, vec3.split(transform.translation), radius)

    @property
    def similarity(self) -> Similarity:
        return Similarity(self.scale, vec3.join_matrix(self.rotation), vec3.join(self.translation))

    def turned(self, vector: Vec) -> Vec:
        """The vector, scaled and rotated."""
        return [self.scale * a for a in vec3.times(self.rotation, vector)]


@dataclass(frozen=True)
class Chart:
    """Shift of the source's origin (3), rotation about the target's axes (3), relative scale.

    A step holds only the model's free parameters. Centre the source first, and the shift is that
    of its centroid. The numbers of a pose must broadcast against those of the points.
    """

    model: Model

    @property
    def unknowns(self) -> int:
        return len(self.model.free)

    def move(self, pose: Pose, step: Vec) -> Pose:
        """The pose after a step, as `stepped` takes it."""
        given = dict(zip(self.model.free, step))
        zero, rotation = jnp.zeros_like(step[0]), pose.rotation
        if self.model.turns:
            turn = vec3.quaternion_matrix(2.0, [given.get(k, zero) for k in (3, 4, 5)])
            rotation = vec3.product(turn, rotation)
        return pose._replace(
            scale=pose.scale * jnp.exp(given[6]) if self.model.scales else pose.scale,
            rotation=rotation,
            translation=[
                a + pose.radius * given.get(k, zero) for k, a in enumerate(pose.translation)
            ],
        )

    def offsets(self, pose: Pose, points: Vec) -> Vec:
        """The images of the points, less that of the origin."""
        return pose.turned(points)

    def linear(self, pose: Pose, points: Vec) -> Mat:
        """The transform's derivative by the points."""
        return [[pose.scale * entry for entry in row] for row in pose.rotation]

    def covariance(self, pose: Pose, of_step: Array) -> Array:
        """That of the parameters, 7x7 or more, with zero rows where they are fixed.

        Args:
            of_step: The covariance of a step times the radius.
        """
        size, free = max(self.unknowns, 7), np.array(self.model.free)
        if self.unknowns < size:
            blank = jnp.zeros((*of_step.shape[:-2], size, size), of_step.dtype)
            of_step = blank.at[..., free[:, None], free].set(of_step)
        units = jnp.where(np.arange(size) < 3, 1, 1 / pose.radius[..., None])
        return of_step * units[..., None] * units[..., None, :]
