"""The rotation that best aligns two point sets, and its derivative.

Each solver takes the cross-covariance M = sum_i w_i y_i x_i^T, scaled so that its singular
values sum to at most 1, and maximises trace(R^T M). It also returns the stiffness: the curvature
of that trace about the softest axis, s2 + s3 sign(det M), which is zero where the points leave a
rotation free.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.vec3 import Mat
from cloudreg_kernels.numerics.eigen import isolated_eigenvector, unit_or_x


def stiffness_floor(dtype: jnp.dtype) -> float:
    """The stiffness that rounding alone can give."""
    return 32 * float(jnp.finfo(dtype).eps)


@jax.custom_jvp
def as_best(rotation: Mat, stiffness: Array, m: Mat) -> Mat:
    """`rotation` itself, with the derivative that the best rotation for M has, however found."""
    return rotation


def best_yaw(m: Mat) -> tuple[Mat, Array]:
    """The best rotation about z, and its stiffness."""
    along, across = m[0][0] + m[1][1], m[1][0] - m[0][1]
    length = vec3.safe_sqrt(along * along + across * across)
    free = length <= stiffness_floor(length.dtype)
    divisor = jnp.where(free, 1, length)
    c, s = jnp.where(free, 1, along) / divisor, jnp.where(free, 0, across) / divisor
    zero = jnp.zeros_like(c)
    return [[c, -s, zero], [s, c, zero], [zero, zero, zero + 1]], length


def horn(m: Mat) -> tuple[Mat, Array]:
    """Horn, Hilden and Negahdaripour (1988) take R from the eigenvectors of M^T M.

    Only the isolated one, v, is needed. R takes it to the matching left singular vector u, and
    what remains is a rotation in the plane, which is read from M itself. No small singular value
    is ever squared, so thin and flat sets keep the accuracy of an SVD.
    """
    columns = vec3.transpose(m)
    gram = [[vec3.dot(columns[min(i, j)], columns[max(i, j)]) for j in range(3)] for i in range(3)]
    v, largest = isolated_eigenvector(gram)
    v2, v3 = vec3.complete_basis(v)
    m1, m2, m3 = (vec3.times(m, axis) for axis in (v, v2, v3))
    # For the smallest singular value M v may vanish, or point the way of a mirror image.
    # The cross product of the other two images does neither.
    u = unit_or_x([jnp.where(largest, a, b) for a, b in zip(m1, vec3.cross(m2, m3))])
    u2, u3 = vec3.complete_basis(u)

    p22, p23, p32, p33 = [vec3.dot(a, b) for a in (u2, u3) for b in (m2, m3)]
    along, across = p22 + p33, p32 - p23
    c, s = unit_or_x([along, across])
    w2 = [c * a + s * b for a, b in zip(u2, u3)]
    w3 = vec3.cross(u, w2)
    rotation = [[u[i] * v[j] + w2[i] * v2[j] + w3[i] * v3[j] for j in range(3)] for i in range(3)]

    total = c * along + s * across  # the sum of the plane's two singular values
    gap = jnp.sqrt((p22 - p33) ** 2 + (p32 + p23) ** 2)  # and their difference
    return rotation, jnp.where(largest, total, (total - gap) / 2 + vec3.dot(u, m1))


def umeyama(m: Mat) -> tuple[Mat, Array]:
    """Umeyama (1991): R = U diag(1, 1, det U det V) V^T."""
    u, values, vt = jnp.linalg.svd(jnp.nan_to_num(vec3.join_matrix(m), posinf=0, neginf=0))
    sign = jnp.sign(jnp.linalg.det(u) * jnp.linalg.det(vt))
    rotation = jnp.matmul(u.at[..., 2].multiply(sign[..., None]), vt, precision="highest")
    return vec3.split_matrix(rotation), values[..., 1] + sign * values[..., 2]


SOLVERS: dict[str, Callable[[Mat], tuple[Mat, Array]]] = {"horn": horn, "umeyama": umeyama}


@as_best.defjvp
def _as_best_jvp(
    primals: tuple[Mat, Array, Mat], tangents: tuple[Any, Any, Mat]
) -> tuple[Mat, Mat]:
    """S = R^T M stays symmetric, so dR = R [w]x with (trace(S) - S) w = axial(R^T dM).

    The eigenvalues of that matrix are sums of singular values. The SVD's own rule divides by
    their differences, and gives NaN for a cube.
    """
    rotation, (_, stiffness, m), dm = as_best(*primals), primals, tangents[2]
    axes = vec3.transpose(rotation)
    s = [vec3.times(vec3.transpose(m), axis) for axis in axes]
    ds = [vec3.times(vec3.transpose(dm), axis) for axis in axes]
    hessian = vec3.add_diagonal([[-entry for entry in row] for row in s], vec3.inner(rotation, m))
    torque = [ds[2][1] - ds[1][2], ds[0][2] - ds[2][0], ds[1][0] - ds[0][1]]

    # About a free axis the derivative is taken as zero: (H + e)^-1 H (H + e)^-1 tends to H^+.
    free = stiffness <= stiffness_floor(stiffness.dtype)
    ridge = float(jnp.finfo(stiffness.dtype).eps) ** 0.4
    damped = vec3.add_diagonal(hessian, free.astype(stiffness.dtype) * ridge)
    once = vec3.solve(damped, torque)
    twice = vec3.solve(damped, vec3.times(hessian, once))
    w = [jnp.where(free, a, b) for a, b in zip(twice, once)]
    return rotation, [vec3.cross(row, w) for row in rotation]
