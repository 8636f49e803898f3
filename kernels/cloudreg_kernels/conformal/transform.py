"""The conformal map, as a pytree. Numbers in brackets are Baetslé's equations."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Generic

import jax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import (
    AnyArray,
    ArrayLike,
    ArrayT,
    Sound,
    arrays_of,
    check_points,
    matmul,
    quaternion_matrix,
)
from cloudreg_kernels.core.vec3 import Vec


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Conformal(Generic[ArrayT]):
    """Baetslé's conformal map, his equation (41), with any leading batch axes.

    It keeps every angle, and bends straight lines into circles. With m = x - centre it is::

        translation + scale * rotation @ (m - |m|^2 c) / (1 - 2 c.m + |c|^2 |m|^2)

    Attributes:
        centre: Shape (..., 3), in the source.
        c: Shape (..., 3). The bend, in the inverse of the source's unit.
        scale: Shape (...,), at the centre.
        rotation: Shape (..., 3, 3), at the centre.
        translation: Shape (..., 3). Where the centre lands.

    Examples:
        >>> import numpy as np
        >>> import cloudreg
        >>> zero = np.zeros(3)
        >>> bend = cloudreg.Conformal(zero, np.array([0, 0, 0.01]), 1.0, np.eye(3), zero)
        >>> bend.apply([10, 0, 0]).round(2)
        array([ 9.9 ,  0.  , -0.99])
    """

    centre: ArrayT
    c: ArrayT
    scale: ArrayT
    rotation: ArrayT
    translation: ArrayT

    @property
    def pole(self) -> ArrayT:
        """The point (..., 3) that the map sends to infinity. It is infinite where c is zero."""
        xp, (centre, c, *_) = arrays_of(self)
        square = vec3.squared_lengths(c)[..., None]
        return xp.where(square == 0, xp.inf, centre + c / xp.where(square == 0, 1, square))

    def apply(self, points: ArrayLike) -> ArrayT:
        """Move points (..., n, 3), or one point (3,). Leading axes broadcast with the batch."""
        xp, own, m, c, finish = self._about_centre(points)
        linear = (own.scale[..., None, None] * own.rotation)[..., None, :, :]
        moved = xp.stack(vec3.times(vec3.split_matrix(linear), bent(m, c)), -1)
        return finish(moved + own.translation[..., None, :], 1)

    def inverse(self) -> "Conformal":
        """The map from the target back into the source. It is exact, since -c undoes c."""
        _, (centre, c, scale, rotation, translation) = arrays_of(self)
        back = -matmul(rotation, c[..., None])[..., 0] / scale[..., None]
        return Conformal(translation, back, 1 / scale, rotation.mT, centre)

    def local_scale(self, points: ArrayLike) -> ArrayT:
        """The scale (..., n) at points (..., n, 3) of the source, by equation (55)."""
        _, own, m, c, finish = self._about_centre(points)
        # The paper prints (55) with n on the wrong side.
        return finish(own.scale[..., None] * bend(m, c)[0], 0)

    def local_rotation(self, points: ArrayLike) -> ArrayT:
        """The rotation (..., n, 3, 3) at points (..., n, 3) of the source, by equation (49)."""
        xp, own, m, c, finish = self._about_centre(points)
        _, (w, v) = bend(m, c)
        turn = quaternion_matrix(w, xp.stack(v, -1))
        return finish(matmul(own.rotation[..., None, :, :], turn), 2)

    def _about_centre(
        self, points: AnyArray
    ) -> tuple[ModuleType, "Conformal", AnyArray, AnyArray, Callable[[AnyArray, int], AnyArray]]:
        """The array library, the map in it, m (..., n) and c (..., 1) for each axis.

        The last value finishes a result that has so many axes after n.
        """
        xp, (*parts, points) = arrays_of(self, points=points)
        check_points(parts[3].shape[:-2], points)
        sound = Sound.of(xp, parts, (1, 1, 0, 2, 1))
        own = Conformal(*sound.parts)

        def finish(result: AnyArray, core: int) -> AnyArray:
            result = sound.or_nan(result, core + 1)
            return result[..., 0, *[slice(None)] * core] if points.ndim == 1 else result

        m = xp.atleast_2d(points) - own.centre[..., None, :]
        return xp, own, vec3.split(m), vec3.split(own.c[..., None, :]), finish


def bent(m: Vec, c: Vec) -> Vec:
    """The point m after the bend alone."""
    square, factor = vec3.dot(m, m), _factor(m, c)
    return [(a - square * b) * factor for a, b in zip(m, c)]


def bend(m: Vec, c: Vec) -> tuple[AnyArray, tuple[AnyArray, Vec]]:
    """The bend's scale at m, and its rotation: the two reflections of (49) make one quaternion."""
    return _factor(m, c), (1 - vec3.dot(c, m), vec3.cross(c, m))


def _factor(m: Vec, c: Vec) -> AnyArray:
    return 1 / (1 - 2 * vec3.dot(c, m) + vec3.dot(c, c) * vec3.dot(m, m))
