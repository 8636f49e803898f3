"""The distinct clouds of a batch, each made ready once for all the problems that share it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.closed_form.moments import moments, offsets
from cloudreg_kernels.closed_form.solver import input_status
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.neighbours.clouds import every_row, in_order, local_planes
from cloudreg_kernels.neighbours.planes import Planes
from cloudreg_kernels.neighbours.tree import Tree, planted

NEIGHBOURS = 10  # to a plane
_PROBES = 256  # points that tell the spacing, where the normals are given


class Clouds(NamedTuple):
    """With a first axis for the clouds. All numbers are finite, and padding has no weight."""

    points: Array  # (c, n, 3) about the centre
    weights: Array  # (c, n)
    centre: Array  # (c, 3)
    radius: Array  # (c,)
    status: Array  # (c,)
    normals: Array | None = None  # (c, n, 3); zero where there is no plane


class Surfaces(NamedTuple):
    """Clouds in the order of their tree, with a plane at each point."""

    clouds: Clouds
    tree: Tree  # in float32 and in units of the radius: it only chooses the partners
    middles: Array  # (c, n, 3) of each plane's points, where its normal is truest
    wobble: Array  # (c, n) a cautious variance for each normal's direction
    extents: Array  # (c, n) the mean square distance of those points from their middle
    spacing: Array  # (c,) the side of the square that a point usually stands for


def centred(points: Array, weights: Array, model: Model) -> Clouds:
    is_finite = jnp.isfinite(vec3.squared_lengths(points)) & (weights >= 0) & (weights < jnp.inf)
    is_spoilt = jnp.any(~is_finite & (weights != 0), -1)
    points, weights = jnp.where(is_finite[..., None], points, 0), jnp.where(is_finite, weights, 0)
    is_empty = ~jnp.any(weights > 0, -1)
    sums = moments(points, points, jnp.where(is_empty[:, None], 1, weights)).of_model(model)
    cases = (is_spoilt, Status.NOT_FINITE), (is_empty, Status.TOO_FEW_POINTS)
    status = first_status(*cases, otherwise=input_status(sums, model))
    weights = jnp.where(status[:, None] == Status.OK.value, weights, 0)
    points = jnp.where(
        weights[..., None] > 0, vec3.join(offsets(points, sums.source_mean, None)), 0
    )
    spread = lax.stop_gradient(sums.source_spread)
    radius = jnp.sqrt(jnp.where(spread > 0, spread, 1))
    return Clouds(points, weights, vec3.join(sums.source_mean), radius, status)


def with_planes(clouds: Clouds, normals: Array | None = None) -> Surfaces:
    """Planes through each point's neighbours, unless its normal is given."""
    rough = (clouds.points / clouds.radius[:, None, None]).astype(jnp.float32)
    tree, rows = planted(rough, clouds.weights > 0)
    points, weights = in_order(clouds.points, rows), in_order(clouds.weights, rows)
    if normals is None:
        planes = local_planes(tree, points, every_row(rows), NEIGHBOURS)
        normals, middles = vec3.join(planes.normal), points + vec3.join(planes.middle)
        # Noise alone gives 1 / (k - 3) of this ratio, and curvature about as much again.
        wobble = planes.flatness / jnp.maximum(planes.breadth, 1e-6) * (4 / (NEIGHBOURS - 3))
    else:
        shares = np.arange(_PROBES, dtype=np.float32) / _PROBES
        counts = jnp.sum(rows >= 0, 1, jnp.int32, keepdims=True).astype(jnp.float32)
        probes = every_row(rows)[:, :1] + (shares * counts).astype(jnp.int32)
        planes = local_planes(tree, points, probes, NEIGHBOURS)
        normals = vec3.join(vec3.unit_or_zero(vec3.split(in_order(normals, rows))))
        middles, wobble = points, jnp.zeros_like(weights)
    clouds = clouds._replace(points=points, weights=weights, normals=normals)
    extents = planes.spread / jnp.maximum(planes.size, 1)
    if extents.shape != weights.shape:
        extents = jnp.broadcast_to(extents.mean(1, keepdims=True), weights.shape)
    rest = middles, wobble, extents, _spacing(planes, clouds)
    return Surfaces(clouds, tree, *lax.stop_gradient(rest))


def taken(clouds: Clouds, which: Array) -> Clouds:
    return jax.tree.map(lambda leaf: leaf[which], clouds)


def _spacing(planes: Planes, clouds: Clouds) -> Array:
    """A geometric mean, which strays do not sway. A disc of k points spreads by k² s² / 2π."""
    counted = planes.spread > 0
    logs = jnp.log(jnp.where(counted, 2 * np.pi * planes.spread / planes.size**2, 1)).sum(1)
    count = counted.astype(logs.dtype).sum(1)
    return jnp.where(count > 0, jnp.exp(logs / jnp.maximum(2 * count, 1)), clouds.radius)
