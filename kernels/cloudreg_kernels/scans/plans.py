"""The shifts that lay one station's walls on another's, by correlating their plans."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.transforms import AnyArray

SIDE = 160  # cells; the correlation wraps round
BEARINGS = 720
_BLOCK = 4  # cells; at most one peak is taken from a block


class Plan(NamedTuple):
    """A levelled station from above. Places and directions are complex numbers, x + iy."""

    walls: AnyArray  # (n,) points on upright surfaces
    normals: AnyArray  # (n,) times the area that each stands for; 0 for padding
    horizon: AnyArray  # (BEARINGS,) how far a level beam went, from -180°; 0 where unknown
    has_viewpoint: AnyArray  # ()


@jax.jit
def best_shifts(
    source: Plan, target: Plan, turns: Array, cell: Array, penalties: Array
) -> tuple[Array, Array]:
    """The peaks of the correlation, for each turn (t,) of the source, a unit complex number.

    The score is the length of wall that coincides and faces the same way, less each of the
    `penalties` (k,) times the length that stands in the other's empty space.

    Returns:
        Scores and shifts, both (k, t, blocks). The score is -inf in a block without a peak.
    """
    oriented = source.has_viewpoint & target.has_viewpoint
    waves = jnp.fft.fftfreq(SIDE, dtype=cell.dtype)
    blur = jnp.exp(-8 * (waves[:, None] ** 2 + waves**2))  # a wall may fall between two cells
    theirs = jnp.fft.fft2(_raster(target, jnp.ones_like(turns[0]), cell, oriented, False)) * blur

    def correlate(turn: Array) -> Array:
        products = theirs * jnp.conj(jnp.fft.fft2(_raster(source, turn, cell, oriented, True)))
        return jnp.fft.ifft2(jnp.stack([products[0] + products[1], products[2]])).real

    both = jax.vmap(correlate)(turns)
    scores = both[:, 0] - penalties[:, None, None, None] * both[:, 1]
    around = scores
    for axis in (-1, -2):
        around = jnp.maximum(around, jnp.maximum(*(jnp.roll(around, k, axis) for k in (1, -1))))
    peaks = jnp.where(scores >= around, scores, -jnp.inf)

    across = SIDE // _BLOCK
    blocks = peaks.reshape(*scores.shape[:2], across, _BLOCK, across, _BLOCK)
    best, shift = jnp.full_like(blocks[..., 0, :, 0], -jnp.inf), jnp.zeros((), turns.dtype)
    places = _places(cell).reshape(across, _BLOCK, across, _BLOCK)
    for row in range(_BLOCK):
        for column in range(_BLOCK):
            here = blocks[..., row, :, column]
            shift = jnp.where(here > best, places[:, row, :, column], shift)
            best = jnp.maximum(here, best)
    return best.reshape(*scores.shape[:2], -1), shift.reshape(*scores.shape[:2], -1)


def _places(cell: Array) -> Array:
    """The position of each cell as a complex number, in the order of the FFT."""
    along = jnp.fft.fftfreq(SIDE, dtype=cell.dtype) * SIDE * cell
    return lax.complex(*jnp.meshgrid(along, along, indexing="ij"))


def _raster(plan: Plan, turn: Array, cell: Array, oriented: Array, swapped: bool) -> Array:
    """Three images: walls by their normal and by its square, and the horizon with what is inside.

    The first two correlate to cos(a) + cos(2a) for normals at an angle a, which is 0 for the two
    faces of a thin wall. The third holds obstacles in one part and empty space in the other;
    `swapped` exchanges them, so that obstacles correlate with empty space.
    """

    def gathered(places: Array, values: Array) -> Array:
        row, column = (jnp.round(x / cell).astype(jnp.int32) for x in (places.real, places.imag))
        inside = jnp.maximum(abs(row), abs(column)) < SIDE // 2
        image = jnp.zeros((SIDE, SIDE), values.dtype)
        return image.at[row % SIDE, column % SIDE].add(jnp.where(inside, values, 0))

    # A wall counts in full once it is a few cells high, so that tall ones do not drown the rest.
    facing = gathered(plan.walls * turn, plan.normals * turn)
    size = jnp.sqrt(facing.real**2 + facing.imag**2) + 1e-12
    unit, presence = facing / size, jnp.minimum(size / (3 * cell * cell), 1)

    bearings = jnp.exp(
        1j * jnp.pi * ((2 * jnp.arange(BEARINGS, dtype=cell.dtype) + 1) / BEARINGS - 1)
    )
    hits = gathered(plan.horizon * bearings * turn, plan.horizon * (2 * jnp.pi / BEARINGS) / cell)
    places = _places(jnp.ones((), cell.dtype))
    bearing = (jnp.angle(places) - jnp.angle(turn)) / (2 * jnp.pi) + 1.5
    went = plan.horizon[(bearing * BEARINGS).astype(jnp.int32) % BEARINGS]
    parts = jnp.minimum(hits, 1), (abs(places) + 2.5 < went / cell).astype(cell.dtype)
    horizon = lax.complex(*(parts[::-1] if swapped else parts))
    return jnp.stack([unit * presence * oriented, unit * unit * presence, horizon])
