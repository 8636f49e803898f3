"""The similarity transform, as a pytree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cloudreg_kernels.core import exponential, vec3
from cloudreg_kernels.core.dtypes import cast, common_dtype, holds_jax, host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.results import Batched

NumpyOrJax = np.ndarray | jax.Array  # a result, which follows the library of the input
AnyArray = Any  # the same within the kernels, where one formula serves both libraries
ArrayLike = np.ndarray | jax.Array | float | Sequence["ArrayLike"]
ArrayT = TypeVar("ArrayT", bound=NumpyOrJax | float)  # what a transform is held in
Transform = TypeVar("Transform", bound=Any)  # a Similarity or a Conformal

_MOST_SHEAR = 0.03  # in R^T R; a matrix that was typed with three decimals has far less
_CORES = (0, 2, 1)  # the axes of a scale, a rotation and a translation that are not the batch's


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Similarity(Batched, Generic[ArrayT]):
    """The map x -> scale * rotation @ x + translation, with any leading batch axes.

    It is a JAX pytree. With NumPy arrays throughout, the methods work in NumPy float64 and leave
    JAX alone. `a @ b` applies `b` first, and `transforms[i]` indexes the batch axes.

    Attributes:
        scale: Shape (...,).
        rotation: Shape (..., 3, 3), with determinant +1.
        translation: Shape (..., 3).

    Examples:
        >>> import numpy as np
        >>> import cloudreg
        >>> both = cloudreg.Similarity(np.array([2, 3]), np.eye(3), np.zeros(3))
        >>> (both[1] @ both[0]).apply([1, 0, 0])
        array([6., 0., 0.])
    """

    scale: ArrayT
    rotation: ArrayT
    translation: ArrayT

    @classmethod
    def identity(cls) -> "Similarity":
        """The transform that moves nothing, in NumPy float64. It broadcasts with any batch.

        Examples:
            >>> import cloudreg
            >>> cloudreg.Similarity.identity().apply([1, 2, 3])
            array([1., 2., 3.])
        """
        return Similarity(np.float64(1), np.eye(3), np.zeros(3))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> "Similarity":
        """The transforms that 4x4 matrices stand for. This is the inverse of `matrix`.

        Args:
            matrix: Shape (..., 4, 4), for column vectors, or its first three rows. It may be
                rounded, as a typed one is; the nearest rotation is then taken.

        Returns:
            A transform for each matrix. It is NaN for a matrix that holds NaN, and for a JAX
            matrix that is no similarity.

        Raises:
            CloudregError: The shape is wrong, or a NumPy matrix shears, mirrors or is transposed.

        Examples:
            >>> import numpy as np
            >>> import cloudreg
            >>> float(cloudreg.Similarity.from_matrix(np.diag([2, 2, 2, 1])).scale)
            2.0
        """
        xp, [m] = _in_one_library([("matrix", matrix)])
        if m.shape[-2:] not in ((4, 4), (3, 4)):
            raise CloudregError(f"matrix must have shape (..., 4, 4) or (..., 3, 4); got {m.shape}")
        linear, eye = m[..., :3, :3], xp.eye(4, dtype=m.dtype)
        volume = xp.sum(xp.cross(linear[..., 0], linear[..., 1]) * linear[..., 2], -1)
        scale = xp.cbrt(xp.where(volume > 0, volume, xp.nan))
        rotation = linear / scale[..., None, None]
        shear = xp.abs(matmul(rotation.mT, rotation) - eye[:3, :3]).max((-2, -1))
        sound = (shear < _MOST_SHEAR) & (xp.abs(m[..., 3:, :] - eye[3]) < 1e-4).all((-2, -1))
        if xp is np and np.any(~sound & ~np.isnan(m).any((-2, -1))):
            raise CloudregError("matrix shears, mirrors or is transposed; its last row is 0 0 0 1")
        unless_unsound = xp.where(sound, xp.ones_like(scale), xp.nan)
        return cls(
            scale * unless_unsound,
            orthonormalised(rotation * unless_unsound[..., None, None], steps=4),
            m[..., :3, 3] * unless_unsound[..., None],
        )

    @classmethod
    def from_quaternion(cls, quaternion: ArrayLike) -> "Similarity":
        """The rotations of quaternions (..., 4) of any length, as x, y, z, w.

        Examples:
            >>> import cloudreg
            >>> cloudreg.Similarity.from_quaternion([0, 0, 1, 1]).apply([1, 0, 0])
            array([0., 1., 0.])
        """
        xp, q = _vectors("quaternion", quaternion, 4)
        if xp is np and np.any((q == 0).all(-1)):
            raise CloudregError("a quaternion of zeros is no rotation")
        rotation = quaternion_matrix(q[..., 3], q[..., :3])
        return cls(xp.ones_like(q[..., 3])[()], rotation, xp.zeros_like(q[..., :3]))

    @classmethod
    def exp(cls, vector: ArrayLike) -> "Similarity":
        """The group's exponential of vectors (..., 7), and the inverse of `log`."""
        xp, v = _vectors("vector", vector, 7)
        shift = matmul(exponential.mean_linear_part(xp, v[..., 3:6], v[..., 6]), v[..., :3, None])
        rotation = quaternion_matrix(*exponential.turn_of(xp, v[..., 3:6]))
        return cls(xp.exp(v[..., 6]), rotation, shift[..., 0])

    def log(self) -> ArrayT:
        """The group's logarithm (..., 7): a shift, the rotation vector, and the scale's logarithm.

        The shift is the velocity that leads to the transform while it turns and grows.
        """
        xp, sound = self._sound()
        scale, rotation, translation = sound.parts
        turn = exponential.vector_of(xp, exponential.quaternion_of(xp, rotation))
        growth = xp.log(xp.where(scale == 0, 1, scale))
        carrier = vec3.split_matrix(exponential.mean_linear_part(xp, turn, growth))
        shift = xp.stack(vec3.solve(carrier, vec3.split(translation)), -1)
        return sound.or_nan(xp.concatenate([shift, turn, growth[..., None]], -1), 1)

    @property
    def quaternion(self) -> ArrayT:
        """The rotations as unit quaternions (..., 4): x, y, z and w, which is not negative."""
        xp, sound = self._sound()
        return sound.or_nan(exponential.quaternion_of(xp, sound.parts[1]), 1)

    @property
    def rotation_vector(self) -> ArrayT:
        """The rotations' axes (..., 3), times their angles from 0 to pi."""
        xp, sound = self._sound()
        return sound.or_nan(
            exponential.vector_of(xp, exponential.quaternion_of(xp, sound.parts[1])), 1
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the batch."""
        return self._broadcast()[1][0].shape

    @property
    def matrix(self) -> ArrayT:
        """The 4x4 matrices, which act on column vectors."""
        xp, (scale, rotation, translation) = self._broadcast()
        linear = scale[..., None, None] * rotation
        last = xp.broadcast_to(xp.asarray([0, 0, 0, 1], linear.dtype), (*scale.shape, 1, 4))
        return xp.concatenate([xp.concatenate([linear, translation[..., None]], -1), last], -2)

    def apply(self, points: ArrayLike) -> ArrayT:
        """Move points from the source into the target.

        Args:
            points: Shape (..., n, 3), or one point (3,). Leading axes broadcast with the batch.

        Raises:
            CloudregError: The shapes do not fit.
        """
        xp, (*parts, x) = arrays_of(self, points=points)
        check_points(parts[1].shape[:-2], x)
        sound = Sound.of(xp, parts, _CORES)
        scale, rotation, translation = sound.parts
        moved = sound.or_nan(_moved(scale, rotation, translation, xp.atleast_2d(x)), 2)
        return moved[..., 0, :] if x.ndim == 1 else moved

    def inverse(self) -> "Similarity":
        """The transform from the target back into the source."""
        _, (scale, rotation, translation) = arrays_of(self)
        back = matmul(translation[..., None, :], rotation)[..., 0, :]
        return Similarity(1 / scale, rotation.mT, -back / scale[..., None])

    def __matmul__(self, first: "Similarity") -> "Similarity":
        """`(a @ b).apply(x)` is `a.apply(b.apply(x))`."""
        if not isinstance(first, Similarity):
            return NotImplemented
        xp, parts = arrays_of(self, **vars(first))
        check_points(parts[1].shape[:-2], parts[5][..., None, :])
        sound = Sound.of(xp, parts, 2 * _CORES)
        scale, rotation, own_shift, inner_scale, inner_rotation, shift = sound.parts
        translation = _moved(scale, rotation, own_shift, shift[..., None, :])[..., 0, :]
        both = scale * inner_scale, matmul(rotation, inner_rotation), translation
        return Similarity(*map(sound.or_nan, both, _CORES))

    def _sound(self) -> tuple[ModuleType, "Sound"]:
        xp, parts = self._broadcast()
        return xp, Sound.of(xp, parts, _CORES)

    def _whole(self) -> "Similarity":
        return Similarity(*self._broadcast()[1])

    def _broadcast(self) -> tuple[ModuleType, list[Any]]:
        """The array library, and the three parts with the whole batch's axes."""
        xp, (scale, rotation, translation) = arrays_of(self)
        parts = (scale, ()), (rotation, (3, 3)), (translation, (3,))
        batch = np.broadcast_shapes(scale.shape, rotation.shape[:-2], translation.shape[:-1])
        return xp, [
            part if part.shape == batch + core else xp.broadcast_to(part, batch + core)
            for part, core in parts
        ]


class Sound(NamedTuple):
    """A transform's parts without their NaN, which is put into the result afterwards.

    Otherwise a failed problem would spoil the derivative by the points: 0 times NaN is NaN.
    """

    parts: list[AnyArray]
    failed: AnyArray | None  # with the batch's shape; None in NumPy, which takes no derivatives

    @classmethod
    def of(cls, xp: ModuleType, parts: list[AnyArray], cores: Sequence[int]) -> "Sound":
        if xp is np:
            return cls(parts, None)
        each = (jnp.isnan(part).any(tuple(range(-core, 0))) for part, core in zip(parts, cores))
        return cls([jnp.where(jnp.isnan(part), 0, part) for part in parts], reduce(or_, each))

    def or_nan(self, result: AnyArray, core: int) -> AnyArray:
        if self.failed is None:
            return result
        return jnp.where(self.failed[..., *[None] * core], jnp.nan, result)


def _moved(scale: AnyArray, rotation: AnyArray, translation: AnyArray, x: AnyArray) -> AnyArray:
    return matmul(x, scale[..., None, None] * rotation.mT) + translation[..., None, :]


def orthonormalised(rotation: AnyArray, steps: int) -> AnyArray:
    """Newton's steps towards the nearest rotation. Each doubles the number of right digits."""
    eye = np.eye(3, dtype=rotation.dtype)
    for _ in range(steps):
        rotation = rotation + matmul(rotation, eye - matmul(rotation.mT, rotation)) / 2
    return rotation


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """a @ b at full precision: by default a GPU keeps ten bits of a float32 factor."""
    return jnp.matmul(a, b, precision="highest") if holds_jax(a, b) else a @ b


def quaternion_matrix(w: AnyArray, v: AnyArray) -> AnyArray:
    """The rotation of a quaternion of any length: scalar part (...,), vector part (..., 3)."""
    xp = jnp if holds_jax(w, v) else np
    rows = vec3.quaternion_matrix(w, vec3.split(v))
    return xp.stack([entry for row in rows for entry in row], -1).reshape(*rows[0][0].shape, 3, 3)


def small_rotation(vector: AnyArray) -> AnyArray:
    """The Cayley rotation of vectors (..., 3): their exponential to second order.

    It is smooth at zero, and leaves an axis that is not turned exactly as it is.
    """
    xp = jnp if holds_jax(vector) else np
    return quaternion_matrix(xp.asarray(2, vector.dtype), vector)


def stepped(transform: Transform, step: AnyArray) -> Transform:
    """A transform after a step (..., 7) of the parameters that covariances refer to.

    Those are a shift, a rotation about the target's axes, and a relative scale. The last two pivot
    on the point `translation`, which is the image of the source's origin.
    """
    xp = jnp if holds_jax(step) else np
    return replace(
        transform,
        scale=transform.scale * xp.exp(step[..., 6]),
        rotation=matmul(small_rotation(step[..., 3:6]), transform.rotation),
        translation=transform.translation + step[..., :3],
    )


def arrays_of(transform: Any, **more: Any) -> tuple[ModuleType, list[Any]]:
    """A transform's parts and `more`, in one library and one dtype."""
    return _in_one_library([*vars(transform).items(), *more.items()])


def _in_one_library(named: list[tuple[str, Any]]) -> tuple[ModuleType, list[Any]]:
    """JAX and its arrays if any value is one, and otherwise NumPy and float64."""
    values = [value for _, value in named]
    if not holds_jax(values):
        return np, [host_array(name, value).astype(float, copy=False) for name, value in named]
    dtype = common_dtype(values)
    places = ("points", "translation", "centre")
    return jnp, [cast(name, value, dtype, coordinates=name in places) for name, value in named]


def _vectors(name: str, value: Any, length: int) -> tuple[ModuleType, Any]:
    xp, [array] = _in_one_library([(name, value)])
    if array.shape[-1:] != (length,):
        raise CloudregError(f"{name} must have shape (..., {length}); got {array.shape}")
    return xp, array


def check_points(batch: tuple[int, ...], points: AnyArray) -> None:
    """Refuse points that a batch of transforms cannot act on."""
    if points.shape[-1:] != (3,):
        raise CloudregError(f"points must have shape (..., n, 3); got {points.shape}")
    try:
        np.broadcast_shapes(batch, other := points.shape[:-2])
    except ValueError:
        raise CloudregError(f"a batch of {batch} transforms cannot act on one of {other}") from None
