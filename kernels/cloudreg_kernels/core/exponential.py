"""Quaternions, rotation vectors and the exponential of a similarity, in NumPy or JAX.

Each formula is smooth at no turn and at a half turn, and so are its derivatives.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

_SMALL = 1e-2  # a squared angle, below which series are exact to rounding
_NODES, _WEIGHTS = ((x + k) / 2 for x, k in zip(np.polynomial.legendre.leggauss(32), (1, 0)))


def quaternion_of(xp: ModuleType, rotation: Any) -> Any:
    """Unit quaternions (..., 4) as x, y, z, w, with w >= 0.

    The matrix gives 4 q q^T, and its row with the largest diagonal entry is the best multiple of q.
    """
    trace = xp.trace(rotation, axis1=-2, axis2=-1)[..., None]
    axial = (rotation - rotation.mT)[..., [2, 0, 1], [1, 2, 0]]
    vectors = rotation + rotation.mT + (1 - trace[..., None]) * np.eye(3, dtype=rotation.dtype)
    last = xp.concatenate([axial, 1 + trace], -1)
    outer = xp.concatenate(
        [xp.concatenate([vectors, axial[..., None]], -1), last[..., None, :]], -2
    )
    best = xp.argmax(xp.diagonal(outer, 0, -2, -1), -1)
    row = xp.take_along_axis(outer, best[..., None, None], -2)[..., 0, :]
    return xp.where(row[..., 3:] < 0, -row, row) / xp.linalg.norm(row, axis=-1, keepdims=True)


def vector_of(xp: ModuleType, quaternion: Any) -> Any:
    """The rotation vectors (..., 3) of such quaternions."""
    v, w = quaternion[..., :3], quaternion[..., 3]
    square = xp.sum(v * v, -1)
    is_small = square < _SMALL
    sine = xp.sqrt(xp.where(is_small, 1, square))
    series = sum(math.comb(2 * k, k) / 4**k / (2 * k + 1) * square**k for k in range(8))
    return 2 * xp.where(is_small, series, xp.arctan2(sine, w) / sine)[..., None] * v


def turn_of(xp: ModuleType, vector: Any) -> tuple[Any, Any]:
    """The scalar and the vector part of a rotation vector's quaternion."""
    square = xp.sum(vector * vector, -1)
    cosine = 1 - square / 8 * _sinc(xp, square / 16) ** 2
    return cosine, _sinc(xp, square / 4)[..., None] / 2 * vector


def mean_linear_part(xp: ModuleType, vector: Any, log_scale: Any) -> Any:
    """The integral (..., 3, 3) of exp(t (s + [w]x)) for t from 0 to 1, which carries the shift.

    It is a + b [w]x + c [w]x^2. Gauss's quadrature gives the three with no special case at s = 0
    or w = 0. Past a radian, b and c come from (exp(z) - 1) / z at z = s + i |w|.
    """
    t, weights = _NODES.astype(vector.dtype), _WEIGHTS.astype(vector.dtype)
    square, s = xp.sum(vector * vector, -1), log_scale
    growth, turned = weights * xp.exp(s[..., None] * t), square[..., None] * t * t
    a = xp.sum(growth, -1)
    b = xp.sum(growth * t * _sinc(xp, turned), -1)
    c = xp.sum(growth * t * t / 2 * _sinc(xp, turned / 4) ** 2, -1)

    is_small = square < 1
    angle = xp.sqrt(xp.where(is_small, 1, square))
    real, imaginary = xp.exp(s) * xp.cos(angle) - 1, xp.exp(s) * xp.sin(angle)
    size = s * s + angle * angle
    b = xp.where(is_small, b, (imaginary * s - real * angle) / (size * angle))
    c = xp.where(is_small, c, (a - (real * s + imaginary * angle) / size) / (angle * angle))

    eye = np.eye(3, dtype=vector.dtype)
    cross, outer = xp.cross(eye, vector[..., None, :]), vector[..., None] * vector[..., None, :]
    a, b, c, square = (x[..., None, None] for x in (a, b, c, square))
    return (a - c * square) * eye + b * cross + c * outer


def _sinc(xp: ModuleType, square: Any) -> Any:
    """sin(x) / x, from x^2."""
    is_small = square < _SMALL
    x, small = xp.sqrt(xp.where(is_small, 1, square)), xp.where(is_small, square, 0)
    series = sum((-small) ** k * (1 / math.factorial(2 * k + 1)) for k in range(6))
    return xp.where(is_small, series, xp.sin(x) / x)
