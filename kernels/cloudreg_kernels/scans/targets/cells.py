"""The shape of the points in each small cube of a scan, which tells where a target may be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import AnyArray
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.numerics.eigen import smallest_eigenvector
from cloudreg_kernels.numerics.fusion import in_one_loop
from cloudreg_kernels.numerics.rows import rows_of
from cloudreg_kernels.scans.grouping import (
    Tile,
    added,
    first_rows,
    numbered,
    over_tiles,
)
from cloudreg_kernels.scans.targets.cubes import cube_keys

_FEWEST, _TOO_MANY = 7, 1024  # points in a cube; only one that a file repeats gives so many
_STEPS = 2.0**31 / _TOO_MANY  # to 1, in the sums of integers
_UPPER = [(i, j) for i in range(3) for j in range(i, 3)]


class CellShapes(NamedTuple):
    centroid: AnyArray  # (c, 3)
    normal: AnyArray  # (c, 3) of the best plane
    off_plane: AnyArray  # (c,) the standard deviation of the points about it
    centre: AnyArray  # (c, 3) of the best sphere
    radius: AnyArray  # (c,)
    off_sphere: AnyArray  # (c,)
    contrast: AnyArray  # (c,) the standard deviation of the intensities, in units of their range

    @classmethod
    def of(cls, rows: AnyArray) -> "CellShapes":
        return cls(rows[:, :3], rows[:, 3:6], rows[:, 6], rows[:, 7:10], *rows[:, 10:].T)


@jax.jit
def shapes_in_two_grids(
    table: Array, count: Array, side: Array, shade_range: Array
) -> tuple[Array, Array]:
    """`cell_shapes` twice. The second grid, half a cube on, holds whole what the first one cuts."""
    shifts = jnp.stack([0 * side, side / 2])
    return lax.map(lambda shift: cell_shapes(table, count, shift, side, shade_range), shifts)


def cell_shapes(
    table: Array, count: Array, shift: Array, side: Array, shade_range: Array
) -> tuple[Array, Array]:
    """A plane and a sphere through the points of each cube that has enough, in closed form.

    It needs int64. The results are the rows for `CellShapes.of`, and how many are no padding.

    Args:
        table: (4, n) float32 coordinates and intensities. The first `count` are no padding.
        shift: That of the points against the grid.
        shade_range: The difference between dark and bright. A larger one counts as this.
    """
    size = table.shape[1]
    most = size // 8  # more would take a full table, with next to no cube of over _FEWEST

    def with_keys(keys: Array, tile: Tile) -> Array:
        return tile.into(keys, cube_keys(tile.of(table[:3], 1), shift, side)[0])

    def counted(counts: Array, tile: Tile) -> Array:
        return added(counts, tile.of(firsts), (tile.rows < count).astype(jnp.int32))

    firsts = first_rows(over_tiles(with_keys, jnp.zeros(size, jnp.uint32), size, count), count)
    counts = over_tiles(counted, jnp.zeros(size, jnp.int32), size, count)

    def is_fitted(tile: Tile) -> Array:
        return (tile.of(counts) >= _FEWEST) & (tile.of(counts) < _TOO_MANY)

    groups = numbered(is_fitted, size, count, most)

    def summed(sums: Array, tile: Tile) -> Array:
        *points, shades = tile.of(table, 1)
        x = [_in_cube(along, shift, side) for along in points]
        shades = jnp.clip((shades - rows_of(table[3], tile.of(firsts))) / shade_range, -1, 1)
        q = vec3.dot(x, x)
        terms = [*x, *(x[i] * x[j] for i, j in _UPPER), *(a * q for a in [*x, q])]
        terms = [jnp.ones_like(q), *terms, shades, shades**2]
        whole = jnp.stack([jnp.rint(term * _STEPS).astype(jnp.int32) for term in terms], 1)
        numbers = jnp.where(tile.rows < count, rows_of(groups.numbers, tile.of(firsts)), most)
        return added(sums, numbers, whole)

    sums = over_tiles(summed, jnp.zeros((most, 16), jnp.int32), size, count)

    def fitted(shapes: Array, tile: Tile) -> Array:
        first = rows_of(table[:3].T, tile.of(groups.firsts)).T
        middle = (first - side * _in_cube(first, shift, side)).astype(float)
        totals = list(tile.of(sums).T.astype(float) / _STEPS)
        own = in_one_loop(_shape, totals, list(middle), jnp.full_like(totals[0], side))
        return tile.into(shapes, jnp.stack(own, 1).astype(jnp.float32))

    found = over_tiles(fitted, jnp.zeros((most, 13), jnp.float32), most, groups.found)
    return found, groups.found


def _in_cube(along: Array, shift: Array, side: Array) -> Array:
    """Coordinates from the middle of their cube, in units of its side."""
    place = (along + shift) * (1 / side)
    return place - jnp.floor(place) - 0.5


def _shape(totals: Vec, middle: Vec, side: Array) -> Vec:
    """The fields of `CellShapes` in a row, from the sums of 1, x, xx', xq, qq, s and ss.

    Here x is `_in_cube`, q = x.x, and s is the shade.
    """
    count, means = totals[0], [total / totals[0] for total in totals[1:]]
    mean, products, (*with_q, q_squared, shade, shade_squared) = means[:3], means[3:9], means[9:]
    upper = {(i, j): both - mean[i] * mean[j] for (i, j), both in zip(_UPPER, products)}
    scatter = [[upper[min(i, j), max(i, j)] for j in range(3)] for i in range(3)]
    spread = upper[0, 0] + upper[1, 1] + upper[2, 2]
    normal, off_plane = thinnest_direction(scatter)

    # About the centroid the sphere is n.x = k (x.x - spread). Eliminating k leaves an eigenproblem.
    q, turned = spread + vec3.dot(mean, mean), vec3.times(scatter, mean)
    mixed = [a - q * m - 2 * t for a, m, t in zip(with_q, mean, turned)]
    variance = jnp.maximum(q_squared - q * q - 4 * vec3.dot(mean, vec3.add(mixed, turned)), 1e-12)
    reduced = [[scatter[i][j] - mixed[i] * mixed[j] / variance for j in range(3)] for i in range(3)]
    inward, off_sphere = thinnest_direction(reduced)
    distance = variance / (2 * vec3.dot(inward, mixed) + 1e-15)
    centroid = [a + side * m for a, m in zip(middle, mean)]
    return [
        *centroid,
        *normal,
        side * jnp.sqrt(off_plane * count / (count - 3)),
        *(a + side * distance * n for a, n in zip(centroid, inward)),
        side * jnp.sqrt(distance**2 + spread),
        side * jnp.sqrt(off_sphere * count / (count - 4)),
        jnp.sqrt(jnp.maximum(shade_squared - shade**2, 0)),
    ]


def thinnest_direction(scatter: vec3.Mat) -> tuple[vec3.Vec, Array]:
    """The direction of least variance, and that variance."""
    trace = scatter[0][0] + scatter[1][1] + scatter[2][2] + 1e-30
    normal = smallest_eigenvector([[entry / trace for entry in row] for row in scatter])
    return normal, jnp.maximum(vec3.dot(normal, vec3.times(scatter, normal)), 0)
