"""Horn, Hilden and Negahdaripour (1988), JOSA A 5(7). Numbers are the paper's sections."""

import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.classical.pair import (
    Answer,
    PointSets,
    cofactors,
    determinant,
    inverse,
    rounding_floor,
    unit,
)
from cloudreg_kernels.closed_form.rotations import as_best
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import matmul


def polar(pair: PointSets) -> Answer:
    """The rotation R of the polar decomposition M = R S, by section 3.E."""
    return Answer(*nearest_rotation(pair.products(pair.y, pair.x)))


def triad(pair: PointSets) -> Answer:
    """The rotation between two triads, by section 2: x along the first side, y towards the third
    point.
    """

    def axes(points: Array) -> tuple[Array, Array]:
        side, other = points[1] - points[0], points[2] - points[0]
        normal = jnp.cross(side, other)
        x, z = unit(side), unit(normal)
        return jnp.stack([x, jnp.cross(z, x), z]), jnp.linalg.norm(normal)

    (left, left_area), (right, right_area) = map(axes, pair.triangles())
    return Answer(matmul(right.T, left), jnp.minimum(left_area, right_area) > rounding_floor(left))


def nearest_rotation(matrix: Array) -> tuple[Array, Array]:
    """R = M (M^T M)^(-1/2) from the cubic's roots (3.B to 3.F), and whether it is unique.

    With s_i the square roots of those roots, Cayley and Hamilton's theorem gives the inverse root
    without eigenvectors, which repeated roots would leave undefined:

        (s1 + s2)(s1 + s3)(s2 + s3) R = (k + |M|^2) M - M M^T M + (s1 + s2 + s3) cof M,

    where k = s1 s2 + s1 s3 + s2 s3. For coplanar points s3 = 0, and this is 3.D's M S^+ +- v3 u3^T
    with cof M = +- s1 s2 v3 u3^T. (The paper prints u3 for v3, the null vector of M^T.) Giving s3
    the sign of det M makes R a rotation where the paper would return a reflection.
    """
    matrix = matrix / jnp.linalg.norm(matrix)
    m = lax.stop_gradient(matrix)
    minors = cofactors(m)
    # 3.J, with d2 = 1. The determinant is from cof cof M = M det M, which keeps its digits when
    # two singular values are small.
    d1, det = jnp.sum(minors * minors), jnp.sum(cofactors(minors) * m)
    first = _largest_root(d1, det * det)
    # Dividing by that root leaves a quadratic, as in 3.G, of which sum and product suffice.
    s1 = jnp.sqrt(first)
    product = det / s1
    rest = vec3.safe_sqrt((d1 - product * product) / first + 2 * product)  # s2 + s3
    cubed = matmul(m, matmul(m.T, m))
    rotation = (s1 * rest + product + 1) * m - cubed + (s1 + rest) * minors
    divisor = (first + s1 * rest + product) * rest
    rotation = rotation / divisor
    # Near a symmetric mirror image the roots themselves lose digits, and R its orthonormality.
    closure = jnp.abs(matmul(rotation.T, rotation) - jnp.eye(3, dtype=m.dtype)).max()
    regular = (divisor > rounding_floor(m)) & (closure < rounding_floor(m) / 30)
    return as_least_squares(rotation, matrix), regular


def as_least_squares(rotation: Array, m: Array) -> Array:
    """The best rotation for M, with the derivative of the minimum and not of the way to it."""
    stiff = jnp.ones((), m.dtype)
    return vec3.join_matrix(as_best(vec3.split_matrix(rotation), stiff, vec3.split_matrix(m)))


def best_linear(pair: PointSets) -> tuple[Array, Array]:
    """The best linear map M (sum x x^T)^-1 (4.A), and whether the source is in no one plane."""
    scatter = pair.products(pair.x, pair.x)
    linear = matmul(pair.products(pair.y, pair.x), inverse(scatter))
    floor = rounding_floor(scatter)
    # The determinant over the sum of the 2x2 minors is about the smallest eigenvalue.
    return linear, determinant(scatter) > floor * (jnp.trace(cofactors(scatter)) + floor**0.5)


def _largest_root(d1: Array, d0: Array) -> Array:
    """The largest of the three real roots of l^3 - l^2 + d1 l - d0 = 0, by Viete's cosine."""
    p = vec3.safe_sqrt(1 - 3 * d1) / 3
    q = (2 - 9 * d1 + 27 * d0) / 54
    cosine = jnp.clip(q / jnp.where(p > 0, p * p * p, 1), -1, 1)
    return 1 / 3 + 2 * p * jnp.cos(jnp.arccos(cosine) / 3)
