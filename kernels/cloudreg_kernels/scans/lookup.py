"""Finding a point's partner in another station by arithmetic alone.

The partner is the plane recorded in the cell that the point falls into: a cell of the panorama
where the scanner's place is known, and otherwise one of a grid in space. Shapes are fixed, so any
number of poses is one batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.transforms import AnyArray, Similarity
from cloudreg_kernels.numerics.fusion import stored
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
    in_wall: AnyArray  # (n,) 1 if it is too low to be wholly firm, but its surface goes on upwards
    plane: AnyArray  # (n,) the number of the large plane that it lies on

    def first(self, count: int) -> "Samples":
        return Samples(*(part[..., :count] for part in self))


class Partners(NamedTuple):
    """Samples (n,) under poses (p,), in the other station's frame. Arrays are (p, n)."""

    points: vec3.Vec
    normals: vec3.Vec  # halfway between the sample's and its partner's
    height: Array  # over the partner's plane; positive towards the scanner, if there is one
    cosine: Array  # between the normals; negative only if both know which way they face
    sideways: Array  # the squared distance from the partner, along its plane
    reach: Array  # how far sideways a point on the partner's own surface may be
    variance: Array  # of the height, from the noise of both
    in_front: Array  # how far the sample lies inside space that is known to be empty


def partners(poses: Similarity, samples: Samples, oriented: Array, table: LookupTable) -> Partners:
    """Look each sample up under each pose. `oriented` says that their normals have a sign."""
    rotation = vec3.split_matrix(poses.rotation[:, None])
    scale, shift = poses.scale[:, None], vec3.split(poses.translation[:, None])
    points = stored([scale * x + t for x, t in zip(vec3.times(rotation, samples.points), shift)])
    direction = cell_of(points)
    cell = jnp.where(table.has_viewpoint, direction, _grid_cell(points, table))
    rows = table.planes.at[_read(table.cells, cell)].get(mode="promise_in_bounds")
    *plane, noise, radius = (rows[..., column] for column in range(8))
    anchor, theirs, ours = plane[:3], plane[3:], vec3.times(rotation, samples.normals)

    cosine = vec3.dot(ours, theirs)
    sign = jnp.where((cosine < 0) & ~(oriented & table.has_viewpoint), -0.5, 0.5).astype(
        cosine.dtype
    )
    # Along the mean normal, two points of one sphere or cylinder are at the same height.
    normals = stored([sign * a + b / 2 for a, b in zip(ours, theirs)])
    gap = vec3.subtract(points, anchor)
    height = stored(vec3.dot(gap, normals))
    sideways = stored(vec3.dot(gap, gap) - height * height)
    distance = jnp.sqrt(vec3.dot(points, points))
    cell_size = jnp.where(table.has_viewpoint, CELL_ANGLE * distance, table.grid_step)
    variance = (scale * samples.noise) ** 2 + noise * noise
    # Along a beam that grazes the sample's surface, a small error across it would be a long way.
    steepness = jnp.abs(vec3.dot(ours, points)) / (distance + 1e-30)
    in_front = (_read(table.clear, direction) - distance) * steepness * (steepness > _GRAZING)
    return Partners(
        points, normals, height, 2 * sign * cosine, sideways, radius + cell_size, variance, in_front
    )


def derivatives(found: Partners, radius: Array) -> Array:
    """The derivatives (p, 7, n) of the heights, by a shift, a turn about the origin and a scale.

    The turn and the scale are measured by how far they move a point at `radius`.
    """
    arms = [x / radius for x in found.points]
    columns = [*found.normals, *vec3.cross(arms, found.normals), vec3.dot(arms, found.normals)]
    return jnp.stack(columns, 1)


def into_target(poses: Similarity, radius: Array) -> Array:
    """The matrices (p, 7, 7) that turn a small motion in the target's frame into the source's.

    A point moves by v + w x p + k p. With p = s R q + t, that is the source's point q moving by
    R'(v + w x t + k t) / s + R'w x q + k q.
    """
    back, shift = poses.rotation.mT, poses.translation / radius
    near = back / poses.scale[:, None, None]
    spin = jnp.cross(shift[:, None, :], near)
    growth = jnp.sum(near * shift[:, None, :], -1, keepdims=True)
    zero, last = jnp.zeros_like(back), jnp.eye(7, dtype=back.dtype)[6:]
    rows = [[near, spin, growth], [zero, back, zero[..., :1]]]
    last = jnp.broadcast_to(last, (len(back), 1, 7))
    return jnp.concatenate([*(jnp.concatenate(row, -1) for row in rows), last], -2)


def _read(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def _grid_cell(points: vec3.Vec, table: LookupTable) -> Array:
    x, y, z = (
        jnp.clip(((along - corner) / table.grid_step).astype(jnp.int32), 0, size - 1)
        for along, corner, size in zip(points, table.grid_corner, table.grid_shape)
    )
    return (x * table.grid_shape[1] + y) * table.grid_shape[2] + z
