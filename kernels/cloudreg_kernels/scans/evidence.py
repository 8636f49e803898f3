"""What two stations' clouds say of a pose between them, as areas of surface."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core.transforms import AnyArray, Similarity, matmul
from cloudreg_kernels.numerics.fusion import stored
from cloudreg_kernels.scans import lookup
from cloudreg_kernels.scans.alignment import StationArrays
from cloudreg_kernels.scans.lookup import LookupTable, Partners, Samples

PLANES = 16  # numbers for large planes; the last stands for all that lies on none
_PARALLEL = 0.9  # a cosine


class Tolerances(NamedTuple):
    sigmas: AnyArray  # surfaces agree within this many standard deviations
    slack: AnyArray  # (p,) a standard deviation for what the noise does not explain
    least_slack: AnyArray  # the same for a scanner that does not warp
    clearance: AnyArray  # how far inside empty space a point must lie, besides the tolerance
    near: AnyArray  # parallel surfaces within this distance should be one


class Areas(NamedTuple):
    """The areas for and against each pose (p,), of both stations, in the target's unit
    and frame.
    """

    agreeing: AnyArray  # on the other's surface, within the tolerance
    seen_through: AnyArray  # where the other scanner saw empty space; weighted by firmness
    doubled: AnyArray  # parallel to the other's surface and just off it; weighted by firmness
    fixed: AnyArray  # the part of those two that is wholly firm
    walls: AnyArray  # the part of those two that is at the foot of a wall; not weighted
    misfit: AnyArray  # the part of `agreeing` that needs more than the least slack
    by_plane: AnyArray  # (p, 2, PLANES) the agreeing area on each large plane of each station
    resistance: AnyArray  # (p, 7, 7) J'AJ of the agreeing surface, for `lookup.derivatives`
    moments: AnyArray  # (p, 4, 4) the sum of area [x / radius, 1]' [x / radius, 1] over it


class Classes(NamedTuple):
    agrees: Array
    seen_through: Array
    doubled: Array
    misfit: Array


@partial(jax.jit, static_argnames="count")
def measure(
    poses: Similarity,
    source: StationArrays,
    target: StationArrays,
    within: Tolerances,
    radius: Array,
    count: int,
) -> Areas:
    """The areas for poses (p,) of the source in the target's frame, by `count` samples of each."""

    def one_way(
        poses: Similarity, ours: StationArrays, theirs: StationArrays, within: Tolerances
    ) -> Areas:
        samples = ours.samples.first(count)
        found = lookup.partners(poses, samples, ours.table.has_viewpoint, theirs.table)
        classes = _classes(found, theirs.table, within)
        area = samples.area * (ours.samples.area.sum() / samples.area.sum())
        agreeing = stored(jnp.where(classes.agrees, area, 0))
        places = jnp.stack([*(x / radius for x in found.points), jnp.ones_like(agreeing)], 1)
        rows = jnp.concatenate([lookup.derivatives(found, radius), places], 1)
        rows *= jnp.sqrt(agreeing)[:, None]
        sums = matmul(rows, rows.mT)
        on_plane = (samples.plane[:, None] == jnp.arange(PLANES)).astype(area.dtype)
        through, doubled = (
            jnp.sum(jnp.where(flag, area * samples.firmness, 0), -1) for flag in classes[1:3]
        )
        fixed, walls = (
            jnp.sum(jnp.where(classes.seen_through | classes.doubled, area * chosen, 0), -1)
            for chosen in (samples.firmness == 1, samples.in_wall)
        )
        misfit = jnp.sum(jnp.where(classes.misfit, area, 0), -1)
        by_plane = matmul(agreeing, on_plane)
        totals = sums[:, 10, 10], through, doubled, fixed, walls, misfit
        return Areas(*totals, by_plane, sums[:, :7, :7], sums[:, 7:, 7:])

    scale = poses.scale
    there = one_way(poses, source, target, within)
    there = Areas(*(part * (scale**2).reshape(-1, *[1] * (part.ndim - 1)) for part in there))
    shrunk = Tolerances(within.sigmas, *(length / scale for length in within[1:]))
    back = one_way(poses.inverse(), target, source, shrunk)
    change = lookup.into_target(poses, radius) * scale[:, None, None]
    move = Similarity(scale, poses.rotation, poses.translation / radius).matrix
    return Areas(
        there.agreeing + back.agreeing,
        there.seen_through + back.seen_through,
        there.doubled + back.doubled,
        there.fixed + back.fixed,
        there.walls + back.walls,
        there.misfit + back.misfit,
        jnp.stack([there.by_plane, back.by_plane], 1),
        there.resistance + matmul(change.mT, matmul(back.resistance, change)),
        there.moments + matmul(move, matmul(back.moments, move.mT)),
    )


@jax.jit
def classify(
    poses: Similarity, samples: Samples, table: LookupTable, within: Tolerances
) -> Classes:
    """Each sample's class (p, n) under each pose. A pose may also be a reflection."""
    return _classes(lookup.partners(poses, samples, table.has_viewpoint, table), table, within)


def _classes(found: Partners, table: LookupTable, within: Tolerances) -> Classes:
    slack, least, clearance, near = (jnp.reshape(length, (-1, 1)) for length in within[1:])
    tolerance = stored(within.sigmas * jnp.sqrt(found.variance + slack**2))
    over = (found.cosine > _PARALLEL) & (found.sideways < found.reach**2)
    agrees = over & (jnp.abs(found.height) < tolerance)
    through = ~agrees & (found.in_front > 2 * tolerance + clearance)
    # What lies behind a surface was hidden from that scanner, and contradicts nothing.
    off = jnp.where(table.has_viewpoint, found.height, jnp.abs(found.height))
    # A wide patch of sparse points blurs edges, and its plane says little of what is near it.
    doubled = over & ~through & (off > 2 * tolerance) & (off < near) & (found.reach < 2 * near)
    misfit = agrees & (found.height**2 > within.sigmas**2 * (found.variance + least**2))
    return Classes(agrees, through, doubled, misfit)
