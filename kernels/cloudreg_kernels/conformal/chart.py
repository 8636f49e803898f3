"""Small steps from a conformal map. To first order, a step is Mikhail's polynomials (45)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.conformal.transform import Conformal, bend, bent
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import CONFORMAL, Model
from cloudreg_kernels.core.transforms import Similarity, matmul
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.least_squares.chart import Chart, Pose


@dataclass(frozen=True)
class ConformalChart(Chart):
    """The seven parameters of `Chart`, and k: the change of c, as seen in the target.

    With u the image less that of the centre, in units of the radius, a step (t, w, s, k) moves it
    by t + w x u + s u + 2 (k.u) u - |u|^2 k. A pose has its centre at the origin.
    """

    model: Model = CONFORMAL

    def move(self, pose: Pose, step: Vec) -> Pose:
        change, factor = vec3.times(vec3.transpose(pose.rotation), step[7:]), _to_c(pose)
        return super().move(pose, step)._replace(c=[a + factor * b for a, b in zip(pose.c, change)])

    def offsets(self, pose: Pose, points: Vec) -> Vec:
        return pose.turned(bent(points, pose.c))

    def linear(self, pose: Pose, points: Vec) -> Mat:
        return super().linear(held_at(pose, points), points)

    def covariance(self, pose: Pose, of_step: Array) -> Array:
        """A step's covariance as 10x10: in the target's units, and for c in the source's."""
        change = vec3.join_matrix(pose.rotation).mT * _to_c(pose)[..., None, None]

        def rows_changed(matrix: Array) -> Array:
            return jnp.concatenate([matrix[..., :7, :], matmul(change, matrix[..., 7:, :])], -2)

        return rows_changed(rows_changed(super().covariance(pose, of_step)).mT)


def held_at(pose: Pose, m: Vec) -> Pose:
    """The same map, with its centre moved by m. Its pole stays where it is."""
    factor, quaternion = bend(m, pose.c)
    square = vec3.dot(pose.c, pose.c)
    return pose._replace(
        scale=pose.scale * factor,
        rotation=vec3.product(pose.rotation, vec3.quaternion_matrix(*quaternion)),
        translation=vec3.add(pose.translation, pose.turned(bent(m, pose.c))),
        c=[(a - square * b) * factor for a, b in zip(pose.c, m)],
    )


def pose_of(found: Conformal, radius: Array) -> Pose:
    straight = Similarity(found.scale, found.rotation, found.translation)
    return Pose.of(straight, radius)._replace(c=vec3.split(found.c))


def map_of(pose: Pose, centre: Array) -> Conformal:
    return Conformal(centre, vec3.join(pose.c), *vars(pose.similarity).values())


def _to_c(pose: Pose) -> Array:
    return pose.scale / pose.radius
