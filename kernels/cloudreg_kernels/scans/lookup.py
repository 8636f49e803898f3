"""Finding a point's partner in another station by arithmetic alone.

The partner is the plane recorded in the cell that the point falls into: a cell of the panorama
where the scanner's place is known, and otherwise one of a grid in space. Shapes are fixed, so any
number of poses is one batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import AnyArray, Similarity
from cloudreg_kernels.core.vec3 import Vec
from cloudreg_kernels.least_squares.differential import pulls
from cloudreg_kernels.numerics.fusion import apart, stored
from cloudreg_kernels.numerics.rows import rows_of
from cloudreg_kernels.scans.panorama import CELL_ANGLE, cell_of

_GRAZING = 0.1  # a cosine; a beam that meets a surface with less may not return from it


class LookupTable(NamedTuple):
    """A station's surface and empty space, arranged for look-up."""

    planes: AnyArray  # (m, 8): a point, its normal, its noise, and the radius of its patch
    cells: AnyArray  # (c,) the row of `planes` for each cell
    clear: AnyArray  # (SIDE * SIDE,) the range up to which each direction is known to be empty
    has_viewpoint: AnyArray  # (), whether a scanner stood at the origin; normals then face it
    grid_corner: AnyArray  # (3,) of the grid that serves where there is no viewpoint
    grid_shape: AnyArray  # (3,)
    grid_step: AnyArray  # ()


class Samples(NamedTuple):
    """Points that stand for a station's surface. Any leading part is a fair sample too."""

    points: AnyArray  # (3, n)
    normals: AnyArray  # (3, n)
    noise: AnyArray  # (n,) the standard deviation of the surface there
    area: AnyArray  # (n,) that each stands for; 0 for padding
    firmness: AnyArray  # (n,) from 0 to 1: how surely it was there for the other scans too
    patch: AnyArray  # (n,) the number of the patch that it belongs to

    def first(self, count: int) -> "Samples":
        return Samples(*(part[..., :count] for part in self))


class StationArrays(NamedTuple):
    """What the kernels read of one station: its samples, and its table for look-up."""

    samples: Samples
    table: LookupTable


class Partners(NamedTuple):
    """Samples (n,) under poses (p,), in the other station's frame, for each of w ways.

    Arrays are (w, p, n).
    """

    points: Vec
    normals: Vec  # halfway between the sample's and its partner's
    height: Array  # over the partner's plane; positive towards the scanner, if there is one
    cosine: Array  # between the normals; negative only if both know which way they face
    sideways: Array  # the squared distance from the partner, along its plane
    reach: Array  # how far sideways a point on the partner's own surface may be
    variance: Array  # of the height, from the noise of both
    in_front: Array  # how far the sample lies inside space that is known to be empty


class Ways(NamedTuple):
    """The samples of w stations, each to be looked up in a table."""

    samples: Samples  # (w, 1, n), or that for each axis
    oriented: Array  # (w, 1, 1), whether their normals have a sign
    tables: Sequence[LookupTable]

    @classmethod
    def of(
        cls, ours: Sequence[StationArrays], theirs: Sequence[StationArrays], count: int
    ) -> "Ways":
        every = (station.samples.first(count) for station in ours)
        samples = jax.tree.map(lambda *parts: jnp.stack(parts, -2)[..., None, :], *every)
        return cls(
            samples, _each([x.table for x in ours], "has_viewpoint"), [x.table for x in theirs]
        )

    @property
    def has_viewpoint(self) -> Array:
        return _each(self.tables, "has_viewpoint")


def both_ways(poses: Similarity) -> Similarity:
    """Poses (p,) and their inverses, as (2, p)."""
    turned = vec3.times(vec3.split_matrix(poses.rotation.mT), vec3.split(poses.translation))
    back = Similarity(1 / poses.scale, poses.rotation.mT, vec3.join(turned) / -poses.scale[:, None])
    return jax.tree.map(lambda *parts: jnp.stack(parts), poses, back)


def partners(poses: Similarity, ways: Ways) -> Partners:
    """Look each way's samples up under each of its poses (w, p)."""
    samples, tables, has_viewpoint = ways.samples, ways.tables, ways.has_viewpoint
    rotation = vec3.split_matrix(poses.rotation[:, :, None])
    scale, shift = poses.scale[..., None], vec3.split(poses.translation[:, :, None])
    points = stored([scale * x + t for x, t in zip(vec3.times(rotation, samples.points), shift)])
    # Inside a gather, the arithmetic of its index is not vectorised, and its misses do not overlap.
    cells = jnp.where(has_viewpoint, cell_of(points), _grid_cell(points, tables))
    numbers = apart(has_viewpoint.any(), _numbers, cells, tables)
    rows = jnp.stack([rows_of(table.planes, row) for table, (row, _) in zip(tables, numbers)])
    clear = jnp.stack([ranges for _, ranges in numbers])
    *plane, noise, radius = (rows[..., column] for column in range(8))
    anchor, theirs, ours = plane[:3], plane[3:], vec3.times(rotation, samples.normals)

    cosine = vec3.dot(ours, theirs)
    is_reversed = (cosine < 0) & ~(ways.oriented & has_viewpoint)
    sign = jnp.where(is_reversed, -0.5, 0.5).astype(cosine.dtype)
    # Along the mean normal, two points of one sphere or cylinder are at the same height.
    normals = stored([sign * a + b / 2 for a, b in zip(ours, theirs)])
    gap = vec3.subtract(points, anchor)
    height = stored(vec3.dot(gap, normals))
    sideways = vec3.dot(gap, gap) - height * height
    distance = jnp.sqrt(vec3.dot(points, points))
    cell_size = jnp.where(has_viewpoint, CELL_ANGLE * distance, _each(tables, "grid_step"))
    variance = (scale * samples.noise) ** 2 + noise * noise
    # Along a beam that grazes the sample's surface, a small error across it would be a long way.
    steepness = jnp.abs(vec3.dot(ours, points)) / (distance + 1e-30)
    in_front = (clear - distance) * steepness * (steepness > _GRAZING)
    return Partners(
        points, normals, height, 2 * sign * cosine, sideways, radius + cell_size, variance, in_front
    )


def in_target(found: Partners, poses: Similarity, ways: Ways) -> tuple[Vec, Vec]:
    """The points and normals of `both_ways`, all in the target's frame.

    Moving the source one way is moving the target the other way, so its normals are reversed.
    """
    is_back = np.array([False, True])[:, None, None]
    turn = jnp.where(is_back[..., None], -poses.rotation, np.eye(3, dtype=poses.rotation.dtype))
    points = [
        jnp.where(is_back, own, moved) for own, moved in zip(ways.samples.points, found.points)
    ]
    return points, vec3.times(vec3.split_matrix(turn[:, :, None]), found.normals)


def derivatives(points: Vec, normals: Vec, radius: Array) -> Vec:
    """Those of the heights, by a shift of the source, a turn about the origin and a scale.

    The turn and the scale are measured by how far they move a point at `radius`.
    """
    return pulls([x * (1 / radius) for x in points], normals, MODELS["similarity"])


def poses_at_once(count: int, poses: int) -> int:
    """How many to look up together, with `count` samples each. On a CPU they suit its cache."""
    return (1 if count >= 2048 else 4096 // count) if on_cpu() else poses


def _numbers(cells: Array, tables: Sequence[LookupTable]) -> list[tuple[Array, Array]]:
    """For each way, the rows of the planes in these cells, and the ranges that are clear."""
    # Without a viewpoint the cell is no direction, but then no space is known to be empty.
    return [
        (rows_of(table.cells, own), rows_of(table.clear, own & len(table.clear) - 1))
        for table, own in zip(tables, cells)
    ]


def _each(tables: Sequence[LookupTable], name: str) -> Array:
    """A field of each table, to broadcast against (w, p, n) after its own axes."""
    return jnp.stack([getattr(table, name) for table in tables], -1)[..., None, None]


def _grid_cell(points: Vec, tables: Sequence[LookupTable]) -> Array:
    shape, unit = _each(tables, "grid_shape"), 1 / _each(tables, "grid_step")
    x, y, z = (
        jnp.clip(((along - corner) * unit).astype(jnp.int32), 0, size - 1)
        for along, corner, size in zip(points, _each(tables, "grid_corner"), shape)
    )
    return (x * shape[1] + y) * shape[2] + z
