"""The similarity transform, as a pytree."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cloudreg_kernels.core.dtypes import cast, common_dtype, holds_jax, host_array
from cloudreg_kernels.core.errors import CloudregError

AnyArray = Any  # NumPy or JAX, following the input


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Similarity:
    """The map x -> scale * rotation @ x + translation, with any leading batch axes.

    With NumPy arrays throughout, the methods work in NumPy float64 and leave JAX alone.
    """

    scale: AnyArray  # (...,)
    rotation: AnyArray  # (..., 3, 3), determinant +1
    translation: AnyArray  # (..., 3)

    @property
    def matrix(self) -> AnyArray:
        """The 4x4 matrices, which act on column vectors."""
        xp, (scale, rotation, translation) = arrays_of(self)
        batch = np.broadcast_shapes(scale.shape, rotation.shape[:-2], translation.shape[:-1])
        linear = xp.broadcast_to(scale[..., None, None] * rotation, (*batch, 3, 3))
        shift = xp.broadcast_to(translation[..., None], (*batch, 3, 1))
        last = xp.broadcast_to(xp.asarray([0, 0, 0, 1], linear.dtype), (*batch, 1, 4))
        return xp.concatenate([xp.concatenate([linear, shift], -1), last], -2)

    def apply(self, points: AnyArray) -> AnyArray:
        """Move points (..., n, 3), or one point (3,). Leading axes broadcast with the batch."""
        _, (scale, rotation, translation, points) = arrays_of(self, points=points)
        check_points(rotation.shape[:-2], points)
        if points.ndim == 1:
            return self.apply(points[None])[..., 0, :]
        return matmul(points, scale[..., None, None] * rotation.mT) + translation[..., None, :]

    def inverse(self) -> "Similarity":
        _, (scale, rotation, translation) = arrays_of(self)
        back = matmul(translation[..., None, :], rotation)[..., 0, :]
        return Similarity(1 / scale, rotation.mT, -back / scale[..., None])

    def __matmul__(self, first: "Similarity") -> "Similarity":
        """`(a @ b).apply(x)` is `a.apply(b.apply(x))`."""
        if not isinstance(first, Similarity):
            return NotImplemented
        _, (scale, rotation, _, inner_scale, inner_rotation, shift) = arrays_of(self, **vars(first))
        translation = self.apply(shift[..., None, :])[..., 0, :]
        return Similarity(scale * inner_scale, matmul(rotation, inner_rotation), translation)


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """a @ b at full precision: by default a GPU keeps ten bits of a float32 factor."""
    return jnp.matmul(a, b, precision="highest") if holds_jax(a, b) else a @ b


def quaternion_matrix(w: AnyArray, v: AnyArray) -> AnyArray:
    """The rotation of a quaternion of any length: scalar part (...,), vector part (..., 3)."""
    xp = jnp if holds_jax(w, v) else np
    w, eye = w[..., None, None], xp.eye(3, dtype=v.dtype)
    square = xp.sum(v * v, -1)[..., None, None]
    spin = xp.cross(eye, v[..., None, :])
    turned = v[..., :, None] * v[..., None, :] - square * eye + w * spin
    return eye + 2 * turned / (w * w + square)


def arrays_of(transform: Any, **more: Any) -> tuple[ModuleType, list[AnyArray]]:
    """A transform's parts and `more`, in one library and one dtype."""
    named = [*vars(transform).items(), *more.items()]
    values = [value for _, value in named]
    if not holds_jax(values):
        return np, [host_array(name, value).astype(float, copy=False) for name, value in named]
    dtype = common_dtype(values)
    places = ("points", "translation", "centre")
    return jnp, [cast(name, value, dtype, coordinates=name in places) for name, value in named]


def check_points(batch: tuple[int, ...], points: AnyArray) -> None:
    """Refuse points that a batch of transforms cannot act on."""
    if points.shape[-1:] != (3,):
        raise CloudregError(f"points must have shape (..., n, 3); got {points.shape}")
    try:
        np.broadcast_shapes(batch, other := points.shape[:-2])
    except ValueError:
        raise CloudregError(f"a batch of {batch} transforms cannot act on one of {other}") from None
