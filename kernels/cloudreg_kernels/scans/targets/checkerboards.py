"""Where the four or eight sectors of a checkerboard meet, from the intensities of a flat patch.

Lengths are in radii of the window, the disc about the centre in which the pattern is fitted.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import AnyArray, matmul
from cloudreg_kernels.numerics.fusion import stored
from cloudreg_kernels.scans.targets.pattern import (
    Window,
    least_squares,
    posterior,
    variance_at_edges,
)

WIDER = 1.3  # the window for a pattern that reaches so far
SPARSE = 384  # points in a patch, up to which an edge may run unseen between them
_SEARCH = np.linspace(-0.85, 0.85, 11)
_FEWEST = 12, 32  # points in a window that can show four sectors, and eight
_LIKE_EIGHT = 0.4  # of the variance
_LOPSIDED = 0.3  # from the middle of a window to that of its points
_THICKNESSES = (0.25, 0.15, 0.15)  # of the slab that is taken for the board, as its fit proceeds


class Corner(NamedTuple):
    centre: AnyArray  # (3,)
    normal: AnyArray  # (3,)
    edge: AnyArray  # (3,) the direction of one of the pattern's edges
    likeness: AnyArray  # the share of the intensities' variance that the pattern explains
    evenness: AnyArray  # the share of the window's points in the emptiest of the four quadrants
    has_eight: AnyArray  # sectors, in place of four


class BoardFit(NamedTuple):
    corner: Corner
    covariance: AnyArray  # (3, 3) of the centre
    noise: AnyArray  # the standard deviation of the points about the plane
    gap: AnyArray  # the radius of the widest circle near the centre that holds no point
    is_larger: AnyArray  # whether the pattern fills the WIDER window
    on: AnyArray  # the number of points in the window
    off: AnyArray  # those near the centre that are not on the board, for each that is


@jax.jit
@jax.vmap
def find_corners(points: Array, intensity: Array, weights: Array, normal: Array) -> Corner:
    """The place in each patch (3, n) round which the intensity is most like two waves, or four."""
    axes, height, on, _ = _plane(points, weights, normal)
    places = jnp.asarray(np.stack(np.meshgrid(_SEARCH, _SEARCH)).reshape(2, -1), points.dtype)
    u, v = matmul(axes[:2], points)[:, None] - places[..., None]
    squares = u * u + v * v + 1e-6
    window = stored(jnp.where(squares < 1, on, 0))
    powers = jnp.stack([jnp.ones_like(intensity), intensity, intensity**2], 1)
    count, total, energy = matmul(window, powers).T
    mean = total / jnp.maximum(count, 1)
    twice = (u * u - v * v) / squares, 2 * u * v / squares
    waves = *twice, twice[0] ** 2 - twice[1] ** 2, 2 * twice[0] * twice[1]
    sums = jnp.stack([matmul(stored(wave * window), powers) for wave in waves])
    cos, sin = (sums[..., 1] - mean * sums[..., 0]).reshape(2, 2, -1).swapaxes(0, 1)
    likeness = 2 * (cos**2 + sin**2) / (jnp.maximum(count, 12) * (energy - total * mean) + 1e-9)
    # A window that hangs over an edge of the surface can look like anything.
    middles = matmul(window, matmul(axes[:2], points).T).T / jnp.maximum(count, 1) - places
    is_fair = (count >= jnp.array(_FEWEST)[:, None]) & (jnp.hypot(*middles) < _LOPSIDED)
    # Each dark sector of eight looks a little like a corner of four, but never the other way.
    likeness = likeness.at[1].add(likeness[1] > _LIKE_EIGHT)
    kind, best = jnp.divmod(jnp.argmax(jnp.where(is_fair, likeness, 0)), len(count))
    angle = (jnp.arctan2(sin[kind, best], cos[kind, best]) - np.pi / 2) / (2 + 2 * kind)
    board = jnp.array([*places[:, best], angle, -3], points.dtype)
    flat = matmul(axes[:2], points)
    chosen = Window.of(flat[0], flat[1], window[best], intensity, kind > 0)
    return _corner(axes, height, chosen, board)


@jax.jit
def fit_boards(
    points: Array,
    intensity: Array,
    weights: Array,
    normal: Array,
    edge: Array,
    has_eight: Array,
    beam: Array,
    sparse: Array,
) -> BoardFit:
    """Fit the pattern to each patch (3, n), from a corner at its origin.

    Args:
        beam: The unit direction from the scanner, or zeros if its place is not known.
        sparse: Whether each patch has four sectors, and no points after the first SPARSE. If that
            holds for all, they get the posterior, which takes several times as long.
    """
    return jax.vmap(partial(_fit_board, sparse.all()))(
        points, intensity, weights, normal, edge, has_eight, beam
    )


def _fit_board(
    is_sparse: Array,
    points: Array,
    intensity: Array,
    weights: Array,
    normal: Array,
    edge: Array,
    has_eight: Array,
    beam: Array,
) -> BoardFit:
    axes, height, on, noise = _plane(points, weights, normal)
    (u, v, above), slant = matmul(axes, points), matmul(axes, beam)
    # Noise is along the beams, so each point is taken back along its beam to the plane.
    back = (above - height) * slant[2] / jnp.maximum(slant[2] ** 2, 0.01)
    u, v = u - back * slant[0], v - back * slant[1]
    narrow, wide = (
        Window.of(u, v, jnp.where(u * u + v * v < radius**2, on, 0), intensity, has_eight > 0)
        for radius in (1, WIDER)
    )
    first_edge = matmul(axes, edge)
    board, covariance = least_squares(narrow, jnp.arctan2(first_edge[1], first_edge[0]))

    # A larger pattern has longer edges to measure.
    is_larger = wide.unexplained(board) < 2 * narrow.unexplained(board)
    window = Window(*(jnp.where(is_larger, a, b) for a, b in zip(wide, narrow)))
    board, in_plane = lax.cond(
        is_sparse,
        lambda: posterior(window.first(SPARSE), board, covariance),
        lambda: (board, covariance[:2, :2]),
    )
    in_plane = in_plane * variance_at_edges(window, board)
    across = jnp.outer(axes[2], axes[2]) * noise**2 / jnp.maximum(on.sum(), 1)
    return BoardFit(
        corner=_corner(axes, height, window, board),
        covariance=matmul(matmul(axes[:2].T, in_plane), axes[:2]) + across,
        noise=noise,
        gap=window.widest_gap(board),
        is_larger=is_larger,
        on=window.on.sum(),
        off=jnp.where(jnp.sum(points**2, 0) < 1, weights - on, 0).sum() / narrow.size,
    )


def _plane(points: Array, weights: Array, normal: Array) -> tuple[Array, Array, Array, Array]:
    """The plane near the origin with about this normal.

    Returns:
        Its axes as rows, its height along the last, the points' weights in it, and their noise.
    """

    def basis(normal: Array) -> Array:
        return vec3.join_matrix([*vec3.complete_basis(list(normal)), list(normal)])

    def step(plane: tuple[Array, Array], thickness: Array) -> tuple[tuple[Array, Array], Array]:
        axes = basis(plane[0])
        u, v, above = matmul(axes, points)
        on = jnp.where(jnp.abs(above - plane[1]) < thickness, weights, 0)
        rows = jnp.stack([u, v, jnp.ones_like(u), above])
        sums = matmul(rows * on, rows.T) + 1e-6 * jnp.eye(4, dtype=u.dtype)
        by_u, by_v, height = vec3.solve(vec3.split_matrix(sums[:3, :3]), list(sums[:3, 3]))
        size = jnp.sqrt(1 + by_u**2 + by_v**2)
        return ((axes[2] - by_u * axes[0] - by_v * axes[1]) / size, height / size), on

    start = normal, jnp.zeros((), points.dtype)
    (normal, height), on = lax.scan(step, start, jnp.array(_THICKNESSES, points.dtype))
    squares = jnp.sum(on[-1] * (matmul(normal, points) - height) ** 2)
    return basis(normal), height, on[-1], jnp.sqrt(squares / jnp.maximum(on[-1].sum() - 3, 1))


def _corner(axes: Array, height: Array, window: Window, board: Array) -> Corner:
    centre = matmul(axes.T, jnp.append(board[:2], height))
    edge = jnp.cos(board[2]) * axes[0] + jnp.sin(board[2]) * axes[1]
    likeness = 1 - window.unexplained(board)
    return Corner(centre, axes[2], edge, likeness, window.evenness(board), window.has_eight)
