"""The pattern of a checkerboard, fitted to the intensities of points in its plane.

In its own axes it is a + b tanh(u / blur) tanh(v / blur); eight sectors have two more such factors,
for the diagonals. A board is four numbers: the centre's u and v, the angle, and the logarithm of
the blur. Lengths are in radii of the window, the disc about the centre in which it is fitted.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core.transforms import matmul
from cloudreg_kernels.numerics.fusion import stored

_USUAL_BLUR, _BLUR_SPREAD = 0.04, 0.4  # the median, and the standard deviation of the logarithm
_LONGEST_STEPS = (0.08, 0.08, 0.1, _BLUR_SPREAD)
# For each step of Gauss-Newton. A blurred pattern feels its edges from farther away.
_LEAST_BLURS = np.geomspace(0.3, 0.005, 14)
_GRID, _GRID_REACH, _ROUNDS = (16, 16, 7, 5), (3.5, 3.5, 3.0, 2.5), 4  # nodes; deviations
_PROBES = np.reshape(np.meshgrid(np.linspace(-0.5, 0.5, 15), np.linspace(-0.5, 0.5, 14)), (2, -1))


class Window(NamedTuple):
    u: Array  # (n,)
    v: Array
    on: Array  # 1 for a point in the window, and otherwise 0
    shades: Array  # their intensities, with a mean of 0 and a sum of squares of 1
    has_eight: Array  # (), sectors in place of four

    @classmethod
    def of(cls, u: Array, v: Array, on: Array, intensity: Array, has_eight: Array) -> "Window":
        return cls(u, v, on, _standardised(intensity, on), has_eight)

    def first(self, count: int) -> "Window":
        return Window(
            self.u[:count], self.v[:count], self.on[:count], self.shades[:count], self.has_eight
        )

    def own_axes(self, board: Array) -> tuple[Array, Array]:
        cos, sin = stored(jnp.cos(board[2])), stored(jnp.sin(board[2]))
        u, v = self.u - board[0], self.v - board[1]
        return cos * u + sin * v, cos * v - sin * u

    def pattern(self, board: Array) -> Array:
        (along, across), sharpness = self.own_axes(board), stored(jnp.exp(-board[3]))
        one, other = (jnp.tanh((along + x) * sharpness * 0.5**0.5) for x in (across, -across))
        diagonals = jnp.where(self.has_eight, one * other, 1)
        return jnp.tanh(along * sharpness) * jnp.tanh(across * sharpness) * diagonals

    def residuals(self, board: Array) -> Array:
        shown = _standardised(self.pattern(board), self.on)
        return self.shades - shown * jnp.sum(shown * self.shades)

    def unexplained(self, board: Array) -> Array:
        """The share of the intensities' variance that the board does not explain."""
        return jnp.sum(self.residuals(board) ** 2)

    def evenness(self, board: Array) -> Array:
        """The share of the points that lie clear of the edges in the emptiest quadrant."""
        (along, across), clear = self.own_axes(board), jnp.abs(self.pattern(board)) > 0.5
        squares = [clear & (a * along > 0) & (b * across > 0) for a in (1, -1) for b in (1, -1)]
        return jnp.where(jnp.stack(squares), self.on, 0).sum(1).min() / self.size

    def widest_gap(self, board: Array) -> Array:
        """The radius of the widest circle near the centre that holds no point."""
        u, v = board[:2, None, None] + jnp.asarray(_PROBES, board.dtype)[..., None]
        return jnp.sqrt(
            jnp.where(self.on > 0, (self.u - u) ** 2 + (self.v - v) ** 2, 1).min(1).max()
        )

    @property
    def size(self) -> Array:
        return jnp.maximum(self.on.sum(), 3)


def least_squares(window: Window, angle: Array) -> tuple[Array, Array]:
    """The best board near the origin with about that angle, and its covariance."""
    damping = jnp.diag(jnp.array(_LONGEST_STEPS, angle.dtype) ** -2)

    def step(board: Array, least_blur: Array) -> tuple[Array, Array]:
        board = board.at[3].max(jnp.log(least_blur))
        left, by_board = window.residuals(board), jax.jacfwd(window.residuals)(board)
        weighted = by_board.T * window.size / jnp.maximum(jnp.sum(left**2), 1e-4)
        inverse = _inverse(matmul(weighted, by_board) + damping)
        pull = matmul(weighted, left).at[3].add((board[3] - math.log(_USUAL_BLUR)) * damping[3, 3])
        return board - matmul(inverse, pull), inverse

    start = jnp.array([0, 0, angle, -9], angle.dtype)
    board, covariances = lax.scan(step, start, jnp.asarray(_LEAST_BLURS, angle.dtype))
    return board, covariances[-1]


def posterior(window: Window, board: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean board of four sectors and its centre's covariance (2, 2), on a grid that adapts.

    Where no point falls on an edge, the likelihood is flat up to the nearest points on each side,
    and its curvature says nothing.
    """
    units = [jnp.linspace(-1, 1, size, dtype=board.dtype) for size in _GRID]
    reach, cell = (jnp.array(x, board.dtype) for x in (_GRID_REACH, 2 / (np.array(_GRID) - 1)))

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        board, widths = state
        offsets = [unit * width for unit, width in zip(units, widths)]
        weights = jax.nn.softmax(_log_posterior(window, board, offsets), None)
        nodes = jnp.stack(jnp.meshgrid(*offsets, indexing="ij")).reshape(4, -1)
        mean = matmul(nodes, weights.ravel())
        spread = matmul((nodes - mean[:, None]) * weights.ravel(), (nodes - mean[:, None]).T)
        spread += jnp.diag((cell * widths) ** 2 / 12)
        cos, sin = jnp.cos(board[2]), jnp.sin(board[2])
        turn = jnp.array([[cos, -sin], [sin, cos]])
        moved = board + jnp.concatenate([matmul(turn, mean[:2]), mean[2:]])
        return (moved, reach * jnp.sqrt(jnp.diag(spread))), matmul(
            matmul(turn, spread[:2, :2]), turn.T
        )

    widths = 1.5 * reach * jnp.sqrt(jnp.abs(jnp.diag(covariance)))
    start = board, widths.at[:2].max(1.5 * window.widest_gap(board))
    (board, _), covariances = lax.scan(step, start, length=_ROUNDS)
    return board, covariances[-1]


def _log_posterior(window: Window, board: Array, offsets: list[Array]) -> Array:
    """On the grid of these offsets from the board, the first two along its own axes.

    The pattern is a product, so the sums for all centres are products of matrices.
    """
    turned = jax.vmap(lambda angle: window.own_axes(board.at[2].add(angle)))(offsets[2])
    blurs = board[3] + offsets[3]
    sharpness = stored(jnp.exp(-blurs))[:, None, None]
    along, across = (  # (angles, blurs, shifts, n)
        stored(jnp.tanh((place[:, None, None] - shifts[:, None]) * sharpness))
        for place, shifts in zip(stored(turned), offsets)
    )
    total, shared = (matmul(along * x, across.mT) for x in (window.on, window.shades))
    variance = matmul(along**2 * window.on, (across**2).mT) - total**2 / window.size
    unexplained = jnp.maximum(1 - shared**2 / jnp.maximum(variance, 1e-3), 1e-4)
    prior = ((blurs - math.log(_USUAL_BLUR)) / _BLUR_SPREAD)[:, None, None] ** 2
    return -((window.size - 2) * jnp.log(unexplained) + prior).transpose(2, 3, 0, 1) / 2


def variance_at_edges(window: Window, board: Array) -> Array:
    """That of the residuals which move the centre, over that of all; at least 1.

    Errors in the beams' directions show only at the edges.
    """
    squares = window.residuals(board) ** 2
    leverage = jnp.sum(jax.jacfwd(window.residuals)(board)[:, :2] ** 2, 1)
    usual = jnp.sum(squares) * jnp.sum(leverage) / window.size
    return jnp.maximum(jnp.sum(squares * leverage) / (usual + 1e-30), 1)


def _standardised(values: Array, on: Array) -> Array:
    centred = on * (values - jnp.sum(on * values) / jnp.maximum(on.sum(), 1))
    return centred / jnp.sqrt(jnp.sum(centred**2) + 1e-12)


def _inverse(matrix: Array) -> Array:
    """Of a small positive definite matrix, by Gauss-Jordan and without LAPACK."""
    both = jnp.hstack([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)])
    for k in range(len(matrix)):
        row = both[k] / both[k, k]
        both = (both - jnp.outer(both[:, k], row)).at[k].set(row)
    return both[:, len(matrix) :]
