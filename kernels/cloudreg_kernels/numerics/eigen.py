"""Single eigenvectors of a symmetric 3x3 matrix, in closed form and without branches.

Call these through `fusion.in_one_loop`: copies of a formula in several loops may be rounded
differently, and then choose different vectors.
"""

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.vec3 import Mat, Vec


def isolated_eigenvector(a: Mat) -> tuple[Vec, Array]:
    """The unit eigenvector of whichever extreme eigenvalue lies farther from the middle one.

    That eigenvalue is a simple root unless all three are equal, so the vector has a residual of
    rounding size for every input. The largest or the smallest alone would not.

    Args:
        a: Symmetric and positive semi-definite, with a trace of at most about 1.

    Returns:
        The vector, and where it belongs to the largest eigenvalue.
    """
    info = jnp.finfo(a[0][0].dtype)
    trace = a[0][0] + a[1][1] + a[2][2]
    unit = 1 / (trace + float(info.tiny))
    b = vec3.add_diagonal(a, -trace / 3)
    upper = {(i, j): b[i][j] * unit for i in range(3) for j in range(i, 3)}
    b = [[upper[min(i, j), max(i, j)] for j in range(3)] for i in range(3)]

    # The eigenvalues of b are p x, where x^3 - 3x = 2r. For |r| the isolated root lies in
    # [sqrt(3), 2]; two fitted parabolas come within 3e-6 of it, and Newton's steps square that.
    p = jnp.sqrt(vec3.inner(b, b) / 6 + float(info.eps) ** 2)
    r = vec3.dot(b[0], vec3.cross(b[1], b[2])) / (2 * p * p * p)
    size = jnp.abs(r)
    x = 1.73264 + size * (0.32066 - 0.05389 * size)
    x = x - (x * x * x - 3 * x - 2 * size) * (0.1661 - size * (0.0833 - 0.0289 * size))
    for _ in range(2 if info.bits == 64 else 1):
        x = (2 * x * x * x + 2 * size) / (3 * x * x - 3)
    root = jnp.where(r >= 0, p, -p) * x

    # Each column of the adjugate of (b - root) is a multiple of the vector; take the longest.
    k = vec3.cofactors(vec3.add_diagonal(b, -root))
    zero = jnp.zeros_like(root)
    later = jnp.where(k[1][1] >= k[2][2], zero + 1, zero + 2)
    longest = jnp.where((k[0][0] >= k[1][1]) & (k[0][0] >= k[2][2]), zero, later)
    column = [
        jnp.where(longest == 0, k[0][j], jnp.where(longest == 1, k[1][j], k[2][j]))
        for j in range(3)
    ]
    return unit_or_x(column), root >= 0


def smallest_eigenvector(a: Mat) -> Vec:
    """The unit eigenvector of the smallest eigenvalue, for the same matrices."""
    v, largest = isolated_eigenvector(a)
    p, q = vec3.complete_basis(v)
    ap, aq = vec3.times(a, p), vec3.times(a, q)
    angle = jnp.arctan2(2 * vec3.dot(p, aq), vec3.dot(p, ap) - vec3.dot(q, aq)) / 2
    c, s = jnp.cos(angle), jnp.sin(angle)  # of the larger eigenvector in the plane of p and q
    return [jnp.where(largest, c * q[i] - s * p[i], v[i]) for i in range(3)]


def unit_or_x(v: Vec) -> Vec:
    """A vector of about unit size or less, normalised; the x axis where it vanishes."""
    square = sum((a * a for a in v[1:]), v[0] * v[0])
    inverse = jnp.sqrt(1 / square)  # as 1 / sqrt, it would not vectorise
    vanishes = inverse > 0.5 / float(jnp.finfo(square.dtype).eps) ** 2
    return [jnp.where(vanishes, float(i == 0), a * inverse) for i, a in enumerate(v)]
