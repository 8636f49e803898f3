"""The conformal map, as a pytree. Numbers in brackets are Baetslé's equations."""

from dataclasses import dataclass
from types import ModuleType

import jax

from cloudreg_kernels.core.transforms import (
    AnyArray,
    arrays_of,
    check_points,
    matmul,
    quaternion_matrix,
)
from cloudreg_kernels.numerics import vec3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Conformal:
    """The map (41), on m = x - centre, with any leading batch axes:

        translation + scale * rotation @ (m - |m|^2 c) / (1 - 2 c.m + |c|^2 |m|^2)

    It keeps every angle, and bends straight lines into circles. `scale` and `rotation` are those
    at the centre, and `translation` is where the centre lands.
    """

    centre: AnyArray  # (..., 3)
    c: AnyArray  # (..., 3), in the inverse of the source's unit
    scale: AnyArray  # (...,)
    rotation: AnyArray  # (..., 3, 3)
    translation: AnyArray  # (..., 3)

    @property
    def pole(self) -> AnyArray:
        """The point (..., 3) that goes to infinity (28). It is infinite itself where c is zero."""
        xp, (centre, c, *_) = arrays_of(self)
        square = _dot(c, c)
        return xp.where(square == 0, xp.inf, centre + c / xp.where(square == 0, 1, square))

    def apply(self, points: AnyArray) -> AnyArray:
        """Move points (..., n, 3), or one point (3,). Leading axes broadcast with the batch."""
        xp, own, m, c, single = self._about_centre(points)
        square, inverse = vec3.squared_lengths(m), 1 / _denominator(m, c)[..., 0]
        bent = [(a - square * b) * inverse for a, b in zip(vec3.split(m), vec3.split(c))]
        linear = (own.scale[..., None, None] * own.rotation)[..., None, :, :]
        moved = xp.stack(vec3.times(vec3.split_matrix(linear), bent), -1)
        moved = moved + own.translation[..., None, :]
        return moved[..., 0, :] if single else moved

    def inverse(self) -> "Conformal":
        """Exact, since -c undoes c."""
        _, (centre, c, scale, rotation, translation) = arrays_of(self)
        back = -matmul(rotation, c[..., None])[..., 0] / scale[..., None]
        return Conformal(translation, back, 1 / scale, rotation.mT, centre)

    def local_scale(self, points: AnyArray) -> AnyArray:
        """The scale (..., n) at points of the source: (55), which has n on the wrong side."""
        _, own, m, c, single = self._about_centre(points)
        scale = own.scale[..., None] / _denominator(m, c)[..., 0]
        return scale[..., 0] if single else scale

    def local_rotation(self, points: AnyArray) -> AnyArray:
        """The rotation (..., n, 3, 3) there: the two reflections of (49), as one quaternion."""
        xp, own, m, c, single = self._about_centre(points)
        turn = quaternion_matrix(1 - _dot(c, m)[..., 0], xp.cross(c, m))
        rotation = matmul(own.rotation[..., None, :, :], turn)
        return rotation[..., 0, :, :] if single else rotation

    def _about_centre(
        self, points: AnyArray
    ) -> tuple[ModuleType, "Conformal", AnyArray, AnyArray, bool]:
        """The array library, the map in it, m (..., n, 3), c (..., 1, 3), and if n is absent."""
        xp, (*parts, points) = arrays_of(self, points=points)
        own = Conformal(*parts)
        check_points(own.rotation.shape[:-2], points)
        m = xp.atleast_2d(points) - own.centre[..., None, :]
        return xp, own, m, own.c[..., None, :], points.ndim == 1


def about(transform: Conformal, centre: AnyArray) -> Conformal:
    """The same map, held at another centre (3,). Its pole stays where it is."""
    m, c = centre - transform.centre, transform.c
    return Conformal(
        centre,
        (c - _dot(c, c) * m) / _denominator(m, c),
        transform.local_scale(centre),
        transform.local_rotation(centre),
        transform.apply(centre),
    )


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return vec3.dot(vec3.split(a), vec3.split(b))[..., None]


def _denominator(m: AnyArray, c: AnyArray) -> AnyArray:
    return 1 - 2 * _dot(c, m) + _dot(c, c) * _dot(m, m)
