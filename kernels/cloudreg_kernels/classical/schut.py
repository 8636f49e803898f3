"""Schut (1973), Photogrammetric Engineering 39(6), and his account of Oswal and of Blais."""

import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.classical import horn
from cloudreg_kernels.classical.pair import (
    Answer,
    PointSets,
    axial,
    cofactors,
    determinant,
    inverse,
    rounding_floor,
)
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.core.transforms import matmul, quaternion_matrix, small_rotation

_MOST_ITERATIONS = 500
_OSWAL_STEPS = 24


def iterative(pair: PointSets) -> Answer:
    """The iteration of equations 2 to 5, from the approximate values of equation 12."""
    m = pair.products(pair.y, pair.x)
    start = of_1972(lax.stop_gradient(pair))
    cross, scatter = lax.stop_gradient((m, pair.products(pair.x, pair.x)))
    eye, eps = jnp.eye(3, dtype=m.dtype), float(jnp.finfo(m.dtype).eps)
    # About the centroids the normal equations of (4) fall apart. Those of the rotation have the
    # matrix scale^2 R (I - sum x x^T) R^T, since sum |x|^2 = 1.
    flexibility = inverse(eye - scatter)
    noise = 8 * eps * jnp.trace(flexibility)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rotation, _, count = state
        scale = jnp.sum(rotation * cross)  # (5), whatever the scale was before
        turn = matmul(flexibility, axial(matmul(rotation.T, cross))) / scale
        return matmul(rotation, small_rotation(turn)), jnp.linalg.norm(turn), count + 1

    rotation, last, _ = lax.while_loop(
        lambda state: (state[1] > noise) & (state[2] < _MOST_ITERATIONS),
        step,
        varying_like((start.rotation, jnp.asarray(jnp.inf, m.dtype), jnp.int32(0)), m),
    )
    return Answer(horn.as_least_squares(rotation, m), start.regular, converged=last <= noise)


def of_1968(pair: PointSets) -> Answer:
    """The method of 1968: equation 12 on unit vectors, with the scale from the mean lengths."""
    lengths = [vec3.safe_sqrt(jnp.sum(v * v, -1, keepdims=True)) for v in (pair.x, pair.y)]
    directed = jnp.minimum(*lengths) > rounding_floor(pair.x)  # not so a point at the centroid
    x, y = (
        jnp.where(directed, v / jnp.where(directed, length, 1), 0)
        for v, length in zip((pair.x, pair.y), lengths)
    )
    in_source, in_target = (jnp.sum(pair.weights[:, None] * length) for length in lengths)
    return Answer(*_from_closures(pair, x, y), scale=in_target / in_source)


def of_1972(pair: PointSets) -> Answer:
    """The method of 1972: equation 12 on vectors that are scaled alike, as those of `PointSets`
    are.
    """
    return Answer(*_from_closures(pair, pair.x, pair.y))


def _from_closures(pair: PointSets, x: Array, y: Array) -> tuple[Array, Array]:
    """Least squares on the four equations (12) of each point, with the largest parameter at 1.

    With s = y + x and e = y - x they read s x (a, b, c) + d e = 0 and e . (a, b, c) = 0.
    """
    m, eye = pair.products(y, x), jnp.eye(3, dtype=x.dtype)
    squares, trace = jnp.sum(pair.weights[:, None] * (x * x + y * y)), jnp.trace(m)
    mixed = -2 * axial(m)[:, None]
    normal = jnp.block(
        [
            [(squares + 2 * trace) * eye - 2 * (m + m.T), mixed],
            [mixed.T, (squares - 2 * trace)[None, None]],
        ]
    )
    normal = normal / jnp.trace(normal)
    # Holding one parameter leaves a 3x3 system, whose determinant grows with that one's square.
    others = jnp.asarray([[j for j in range(4) if j != k] for k in range(4)])
    blocks = normal[others[:, :, None], others[:, None, :]]
    determinants = jnp.sum(blocks[:, 0] * jnp.cross(blocks[:, 1], blocks[:, 2]), -1)
    held = jnp.argmax(determinants)
    free = -matmul(inverse(blocks[held]), normal[others[held], held])
    parameters = jnp.ones(4, x.dtype).at[others[held]].set(free)
    rotation = quaternion_matrix(parameters[3], parameters[:3])  # (9), after normalising
    return rotation, determinants[held] > rounding_floor(x) / 10


def oswal(pair: PointSets) -> Answer:
    """Oswal's method: his first-order series, repeated until the matrix is orthogonal."""
    linear, regular = horn.best_linear(pair)
    rotation = lax.fori_loop(0, _OSWAL_STEPS, lambda _, a: _series(a, 1), _of_unit_volume(linear))
    orthogonal = jnp.abs(_closure(rotation)).max() < rounding_floor(linear) / 100
    return Answer(rotation, regular & orthogonal & (determinant(rotation) > 0))


def oswal_matrix(linear: Array, order: int) -> Array:
    """One step from the affine matrix. The result is only nearly orthogonal."""
    return _series(_of_unit_volume(linear), order)


def blais(pair: PointSets) -> Answer:
    linear, regular = horn.best_linear(pair)
    rotation, solvable = blais_matrix(linear)
    return Answer(rotation, regular & solvable & (determinant(linear) > 0))


def blais_matrix(linear: Array) -> tuple[Array, Array]:
    """S = (I + A)^-1 less its transpose, and R = (I - S)(I + S)^-1. Singular at a half turn."""
    plus = jnp.eye(3, dtype=linear.dtype) + _of_unit_volume(linear)
    volume = determinant(plus)
    # S is the cross product by axial(adj(I + A)) / det(I + A), and R is Cayley's rotation for -S.
    rotation = quaternion_matrix(volume, -axial(cofactors(plus).T))
    return rotation, jnp.abs(volume) > rounding_floor(linear) ** 1.5


def _of_unit_volume(linear: Array) -> Array:
    """A of x' = lambda A x + c: its determinant is 1, or -1 for a mirror image."""
    return linear / jnp.cbrt(jnp.abs(determinant(linear)))


def _closure(a: Array) -> Array:
    return matmul(a.T, a) - jnp.eye(3, dtype=a.dtype)


def _series(a: Array, order: int) -> Array:
    """Oswal's series A (I - W/2 + 3 W^2/8), up to the given order."""
    w = _closure(a)
    return a + matmul(a, -w / 2 if order == 1 else -w / 2 + 3 / 8 * matmul(w, w))
