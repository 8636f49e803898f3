"""What two stations' clouds say of a pose between them, as areas and as votes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core.batching import map_tiles
from cloudreg_kernels.core.transforms import AnyArray, Similarity, matmul
from cloudreg_kernels.numerics.fusion import stored
from cloudreg_kernels.scans import lookup
from cloudreg_kernels.scans.lookup import LookupTable, Partners, Samples, StationArrays, Ways

BITS = 10  # of each count in a vote; a patch has fewer samples than they hold
_PARALLEL, _FLUSH = 0.9, 0.98  # cosines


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
    wanted: Array,
    source: StationArrays,
    target: StationArrays,
    within: Tolerances,
    radius: Array,
    count: int,
) -> Areas:
    """The areas for poses (p,) of the source in the target's frame, by `count` samples of each.

    Args:
        wanted: How many of the poses are no padding.
    """
    ways = Ways.of((source, target), (target, source), count)
    samples = ways.samples
    whole = jnp.stack([station.samples.area.sum() for station in (source, target)])[:, None, None]
    area = samples.area * (whole / samples.area.sum(-1, keepdims=True))

    def of_tile(tile: tuple[Similarity, Array]) -> Areas:
        poses, slack = tile
        unit = jnp.stack([jnp.ones_like(slack), poses.scale])[..., None]  # of each way
        lengths = (length / unit for length in (slack[:, None], *within[2:]))
        found = lookup.partners(lookup.both_ways(poses), ways)
        classes = _classes(found, ways, Tolerances(within.sigmas, *lengths))
        own = area * unit[::-1] ** 2  # the source's areas are in its own unit
        bits = [jnp.where(x, 2.0**k, 0).astype(own.dtype) for k, x in enumerate(classes[:3])]
        kinds = stored(sum(bits[1:], bits[0])).astype(jnp.int32)  # so that all come from one loop
        agrees, *against = (jnp.where(kinds & 1 << k, own, 0) for k in range(3))
        totals = (jnp.stack(against) * samples.firmness).sum(-1).sum(1)

        points, normals = lookup.in_target(found, poses, ways)
        columns = [*lookup.derivatives(points, normals, radius), *(x / radius for x in points)]
        root = jnp.sqrt(agrees)
        rows = jnp.stack([*(column * root for column in columns), root], 2)
        there, back = matmul(rows, rows.mT)
        sums = there + back
        return Areas._make([sums[:, 10, 10], *totals, sums[:, :7, :7], sums[:, 7:, 7:]])

    tile = lookup.poses_at_once(count, len(poses.scale))
    return map_tiles(of_tile, (poses, within.slack), tile, wanted)


@jax.jit
def votes(
    poses: Similarity,
    wanted: Array,
    samples: Samples,
    oriented: Array,
    table: LookupTable,
    within: Tolerances,
) -> Array:
    """What one station's table says of the patches of p others, each under its own pose.

    Args:
        samples: With a leading axis (p,), as `oriented` and the lengths of `within` have too.

    Returns:
        For each patch (p, n), three counts of its samples in `BITS` each, from the lowest: those
        that agree, those of them that are not exact, and the firm ones that are contradicted.
    """

    def of_tile(tile: tuple[Similarity, Samples, Array, list[Array]]) -> Array:
        poses, own, oriented, lengths = tile
        rows = Samples(*(jnp.moveaxis(part, 0, -2)[..., None, :, :] for part in own))
        ways = Ways(rows, oriented[None, :, None], [table])
        tolerances = Tolerances(within.sigmas, *(length[:, None] for length in lengths))
        agrees, through, doubled, misfit = _classes(
            lookup.partners(poses[None], ways), ways, tolerances
        )
        flags = agrees, misfit, (through | doubled) & (rows.firmness > 0)
        vote = sum((x & (rows.area > 0)).astype(jnp.int32) << BITS * k for k, x in enumerate(flags))
        count = partial(jax.ops.segment_sum, num_segments=own.patch.shape[-1])
        return jax.vmap(count)(jnp.squeeze(vote, 0), own.patch.astype(jnp.int32))

    tile = lookup.poses_at_once(samples.area.shape[-1], len(oriented))
    return map_tiles(of_tile, (poses, samples, oriented, list(within[1:])), tile, wanted)


@jax.jit
def classify(poses: Similarity, station: StationArrays, within: Tolerances) -> Classes:
    """The class (p, n) of each of a station's samples in its own table, under each pose.

    A pose may also be a reflection.
    """
    ways = Ways.of([station], [station], len(station.samples.area))
    classes = _classes(lookup.partners(poses[None], ways), ways, within)
    return Classes(*(flags[0] for flags in classes))


def _classes(found: Partners, ways: Ways, within: Tolerances) -> Classes:
    _, slack, least, clearance, near = within
    tolerance = stored(within.sigmas * jnp.sqrt(found.variance + slack**2))
    over = (found.cosine > _PARALLEL) & (found.sideways < found.reach**2)
    agrees = over & (jnp.abs(found.height) < tolerance)
    through = ~agrees & (found.in_front > 2 * tolerance + clearance)
    # What lies behind a surface was hidden from that scanner, and contradicts nothing.
    off = jnp.where(ways.has_viewpoint, found.height, jnp.abs(found.height))
    # A wide patch of sparse points blurs edges, and its plane says little of what is near it.
    doubled = over & ~through & (off > 2 * tolerance) & (off < near) & (found.reach < 2 * near)
    doubled &= found.cosine > _FLUSH  # thinning rounds a corner off, and turns its normal
    misfit = agrees & (found.height**2 > within.sigmas**2 * (found.variance + least**2))
    return Classes(agrees, through, doubled, misfit)
