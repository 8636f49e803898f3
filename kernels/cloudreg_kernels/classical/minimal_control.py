"""The least control that fixes a similarity: two full points and one height.

Hashemi's seventh equation looks like this case, but uses the third point's plan position.
"""

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.classical.pair import rounding_floor, unit
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import Similarity, matmul


def two_points_and_height(source: Array, target: Array) -> Fit:
    """Both similarities, the more upright first. Of the target's third point only z is read.

    The two full points give the scale and an axis. The third moves on a circle about that axis,
    which meets its height twice, once or not at all.
    """
    base, image, third = source[1] - source[0], target[1] - target[0], source[2] - source[0]
    length, reach = jnp.linalg.norm(base), jnp.linalg.norm(image)
    scale, along, axis = reach / length, unit(base), unit(image)
    foot = jnp.sum(third * along)
    arm = third - foot * along
    radius, out = jnp.linalg.norm(arm), unit(arm)

    level = jnp.cross(axis, jnp.asarray([0, 0, 1], axis.dtype))
    steepest = jnp.linalg.norm(level)  # how much height a unit step across the axis can gain
    level = level / steepest
    up = jnp.cross(level, axis)
    rise = (target[2, 2] - target[0, 2]) / scale - foot * axis[2]
    sine = rise / (radius * steepest)
    cosine = vec3.safe_sqrt(1 - sine * sine) * jnp.asarray([[1], [-1]], axis.dtype)
    outs = jnp.clip(sine, -1, 1) * up + cosine * level
    frames = jnp.stack([jnp.broadcast_to(axis, outs.shape), outs, jnp.cross(axis, outs)], -1)
    rotations = matmul(frames, jnp.stack([along, out, jnp.cross(along, out)]))
    rotations = jnp.where(rotations[0, 2, 2] >= rotations[1, 2, 2], rotations, rotations[::-1])
    shifts = target[0] - scale * matmul(rotations, source[0])

    known = jnp.concatenate([source.ravel(), target[:2].ravel(), target[2, 2:]])
    eps, floor = float(jnp.finfo(axis.dtype).eps), rounding_floor(axis)
    blurs = [4 * eps * jnp.abs(points[:2]).max() for points in (source, target)]
    slack = floor / 100 + (blurs[0] + blurs[1] / scale) / (radius * steepest)
    solvable = (radius > floor * length + blurs[0]) & (steepest > floor + blurs[1] / reach)
    status = first_status(
        (~jnp.isfinite(known).all(), Status.NOT_FINITE),
        ((length <= blurs[0]) | (reach <= blurs[1]), Status.COINCIDENT),
        (~(solvable & (jnp.abs(sine) <= 1 + slack)), Status.SINGULAR),
    )
    return Fit(
        Similarity(jnp.stack([scale, scale]), rotations, shifts), jnp.zeros_like(scale), status
    )
