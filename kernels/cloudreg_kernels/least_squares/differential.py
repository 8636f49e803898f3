"""The differential similarity and its conformal terms, which together are Mikhail's polynomials."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import AnyArray, matmul
from cloudreg_kernels.numerics import vec3
from cloudreg_kernels.numerics.fusion import stored, sum_together


def normal_equations(
    offsets: Array, misfits: Array, weights: Array, radius: Array, model: Model
) -> tuple[Array, Array]:
    """J^T W J and J^T W r for a step in units of `radius`, about images at `offsets` (n, 3).

    They follow from 17 or 24 sums over the points, where the Jacobian's product would take 330.
    """
    u, r = vec3.split(stored(offsets / radius)), [weights * a for a in vec3.split(stored(misfits))]
    wu, square, outward = [weights * a for a in u], vec3.dot(u, u), vec3.dot(u, r)
    moments = [weights, *wu, *(wu[i] * u[j] for i in range(3) for j in range(i + 1))]
    pulls = [*r, *vec3.cross(u, r), outward]
    if model.bends:
        moments += [*(square * a for a in wu), weights * square * square]
        pulls += [2 * outward * a - square * b for a, b in zip(u, r)]
    sums, free = jnp.stack(sum_together(moments + [pulls[k] for k in model.free])), list(model.free)
    table = _NORMAL[free][:, free, : len(moments)].reshape(-1, len(moments)).astype(sums.dtype)
    normal = matmul(table, sums[: len(moments)]).reshape(len(free), -1)
    return radius**2 * normal, -radius * sums[len(moments) :]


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


_NORMAL = np.stack([_normal_of(one) for one in np.eye(14)], -1)
