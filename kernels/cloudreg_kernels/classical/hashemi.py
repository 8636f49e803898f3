"""Hashemi, Kalantari and Kasser (2013), Applied Mathematics & Information Sciences 7(4).

With Cayley's parameters v = (a, b, c), a side p of the source's triangle KMN and its image q obey
lambda p - q + v x (q + lambda p) = 0. Of these, g1 and g2 are x and y for KM, and g3 and g4 are z
for KN and MN. A single elimination on their Macaulay matrix gives a Groebner basis.
"""

from itertools import permutations, product

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.classical.pair import Answer, PointSets, rounding_floor
from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.core.transforms import matmul, quaternion_matrix

_RANK = 31
# Powers of (a, b, c, lambda): the terms of one g, and its multiples lambda^(0..3) c^(0..1). The
# paper lists these 32 multiples, though its text counts 24.
_TERMS = [(*np.eye(4, 3, dtype=int)[k], power) for power in (0, 1) for k in range(4)]
_MULTIPLES = [(0, 0, c, power) for c in (0, 1) for power in range(4)]
_MONOMIALS = sorted({tuple(np.add(t, m)) for t in _TERMS for m in _MULTIPLES}, reverse=True)
_LEADING = [_MONOMIALS.index(m) for m in ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 2))]
_PLACES = np.array(
    [[[tuple(np.add(t, m)) == column for column in _MONOMIALS] for m in _MULTIPLES] for t in _TERMS]
)

_SIGNED_AXES = (
    np.eye(3)[list(order)] * signs
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
)
_QUARTER_TURNS = np.array([m for m in _SIGNED_AXES if np.cross(m[0], m[1]) @ m[2] > 0])
# The matrix loses rank for a level triangle, and digits near one. Surveyed triangles often are
# level or upright, so the axes are set askew.
_ASKEW = quaternion_matrix(np.array(7.0), np.sqrt([2.0, 3.0, 5.0]))


def solve(pair: PointSets) -> Answer:
    source, target = pair.triangles()
    sides = [
        points[np.array([0, 0, 1])] - points[np.array([1, 2, 2])] for points in (source, target)
    ]
    turn_source, turn_target, fitness = _frames(*lax.stop_gradient(sides))
    p, q = matmul(sides[0], turn_source.T), matmul(sides[1], turn_target.T)

    # Each row is leading monomial + tail[0] lambda + tail[1]: a, b, c and lambda^2 in turn.
    tails = _eliminate(_macaulay(p, q))
    half = tails[3, 0] / 2
    scale = jnp.sqrt(half * half - tails[3, 1]) - half  # the positive root
    cayley = -(tails[:3, 0] * scale + tails[:3, 1])
    turned = quaternion_matrix(jnp.ones_like(scale), cayley)  # (2)
    rotation = matmul(turn_target.T, matmul(turned, turn_source))
    # f1 to f3 give the translation, from K.
    return Answer(rotation, fitness > rounding_floor(scale), scale, (source[0], target[0]))


def _frames(p: Array, q: Array) -> tuple[Array, Array, Array]:
    """Axes for each system in which the equations are well conditioned, and how well.

    They have two roots, +-lambda. Each is found only if the triangle with the sides q +- lambda p
    is not vertical, which fails at a half turn, for three targets on a wall, and for the negative
    root at no turn at all.
    """
    askew, turns = jnp.asarray(_ASKEW, p.dtype), jnp.asarray(_QUARTER_TURNS @ _ASKEW, p.dtype)
    p, turned = matmul(p, askew.T), matmul(q[:2], turns.mT)
    plus, minus = (jnp.cross(s[:, 0], s[:, 1]) for s in (turned + p[:2], turned - p[:2]))
    fitness = jnp.minimum(jnp.abs(plus), jnp.abs(minus))  # by turn, and by the axis that is up
    turn, up = jnp.divmod(jnp.argmax(fitness), 3)
    upright = jnp.roll(jnp.eye(3, dtype=p.dtype), 2 - up, 0)
    return matmul(upright, askew), matmul(upright, turns[turn]), fitness.max()


def _macaulay(p: Array, q: Array) -> Array:
    """The 32 x 35 Macaulay matrix of the sides KM, KN and MN. Its last columns are lambda and 1."""
    side, axis = np.array([0, 0, 1, 2]), np.eye(3, dtype=p.dtype)[[0, 1, 2, 2]]
    p, q = p[side], q[side]

    def along(v: Array) -> Array:
        return jnp.sum(v * axis, -1, keepdims=True)

    # axis . (v x s) = v . (s x axis)
    terms = jnp.concatenate([jnp.cross(q, axis), -along(q), jnp.cross(p, axis), along(p)], -1)
    places = _PLACES.reshape(len(_TERMS), -1).astype(p.dtype)
    return matmul(terms, places).reshape(-1, len(_MONOMIALS))


def _eliminate(matrix: Array) -> Array:
    """Gauss-Jordan elimination. It returns the last two columns of the rows that form the basis.

    Which monomials can lead depends on the triangles, so pivots are sought among all of them
    but lambda and 1.
    """
    rows, columns = matrix.shape
    floor = 256 * float(jnp.finfo(matrix.dtype).eps)
    State = tuple[Array, Array]

    def step(state: State, _: None) -> tuple[State, None]:
        a, leads = state  # the column that each row leads, or -1
        sizes = jnp.where(leads[:, None] < 0, jnp.abs(a[:, :-2]), 0)
        row = jnp.argmax(sizes.max(1))
        column = jnp.argmax(sizes[row])
        regular = sizes[row, column] > floor
        pivot_row = jnp.where(regular, a[row] / jnp.where(regular, a[row, column], 1), 0)
        here = (jnp.arange(rows) == row) & regular
        a = jnp.where(here[:, None], pivot_row, a - a[:, column, None] * pivot_row)
        return (a, jnp.where(here, column.astype(leads.dtype), leads)), None

    no_leads = varying_like(jnp.full(rows, -1, jnp.int32), matrix)
    (reduced, leads), _ = lax.scan(step, (matrix, no_leads), length=_RANK)
    chosen = leads == np.array(_LEADING, np.int32)[:, None]
    return matmul(chosen.astype(matrix.dtype), reduced[:, columns - 2 :])
