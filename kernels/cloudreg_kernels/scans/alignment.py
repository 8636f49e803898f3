"""Point-to-plane ICP by look-up, in both directions, for a batch of poses."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.transforms import AnyArray, Similarity, matmul, stepped
from cloudreg_kernels.numerics.elimination import invert
from cloudreg_kernels.numerics.fusion import stored
from cloudreg_kernels.scans import lookup
from cloudreg_kernels.scans.lookup import LookupTable, Samples

_PARALLEL = 0.8  # normals more than 37° apart belong to different surfaces
_TUKEY = 4.685  # standard deviations
_DAMPING = 1e-4  # of the shifts' weight: a direction that nothing holds stays where it is


class StationArrays(NamedTuple):
    """What the kernels read of one station: its samples, and its table for look-up."""

    samples: Samples
    table: LookupTable


class Schedule(NamedTuple):
    """The width of Tukey's loss starts at `widest`, and narrows by `factor` at each step."""

    widest: AnyArray
    factor: AnyArray
    steps: AnyArray


@partial(jax.jit, static_argnames="count")
def align(
    poses: Similarity,
    source: StationArrays,
    target: StationArrays,
    schedule: Schedule,
    free: Array,
    radius: Array,
    count: int,
) -> tuple[Similarity, Array]:
    """Improve poses (p,) of the source in the target's frame, on `count` samples of each.

    The loss never gets narrower than the noise, nor than the heights that it still takes in.

    Args:
        free: For the three shifts, three turns and the scale: 1 if it may change, and else 0.
        radius: About the size of the stations.

    Returns:
        The poses, and the RMS height (p,) that the last step left of the points it used.
    """
    ways = (source, target), (target, source)

    def equations(
        poses: Similarity, way: tuple[StationArrays, StationArrays], width: Array
    ) -> Array:
        """The normal equations [J h 1]' W [J h 1] of the heights h, of shape (p, 9, 9)."""
        samples = way[0].samples.first(count)
        found = lookup.partners(poses, samples, way[0].table.has_viewpoint, way[1].table)
        wide = width[:, None] ** 2 + _TUKEY**2 * found.variance
        paired = (found.cosine > _PARALLEL) & (found.sideways < found.reach**2 + 4 * wide)
        root = jnp.maximum(1 - found.height**2 / wide, 0) * width[:, None] * lax.rsqrt(wide)
        root = stored(jnp.where(paired & (samples.area > 0), root, 0))[:, None]
        more = jnp.stack([found.height, jnp.ones_like(found.height)], 1)
        rows = jnp.concatenate([lookup.derivatives(found, radius), more], 1) * root
        return matmul(rows, rows.mT)

    def step(index: Array, state: tuple[Similarity, Array]) -> tuple[Similarity, Array]:
        poses, rms = state
        planned = schedule.widest * schedule.factor ** index.astype(rms.dtype)
        width = jnp.clip(_TUKEY * rms, planned, schedule.widest)
        there = equations(poses, ways[0], width)
        back = equations(poses.inverse(), ways[1], width / poses.scale)
        back *= poses.scale[:, None, None] ** 2
        # Moving the source one way is moving the target the other way.
        change = -lookup.into_target(poses, radius)
        normal = there[:, :7, :7] + matmul(change.mT, matmul(back[:, :7, :7], change))
        gradient = there[:, :7, 7:8] + matmul(change.mT, back[:, :7, 7:8])
        weight = there[:, 8, 8] + back[:, 8, 8] + 1e-6
        damping = _DAMPING * weight[:, None, None] * jnp.eye(7, dtype=rms.dtype)
        inverse, _ = jax.vmap(invert)(normal * free * free[:, None] + damping)
        delta = -matmul(inverse, gradient * free[:, None])[..., 0]
        squares = there[:, 7, 7] + back[:, 7, 7] + jnp.sum(delta * gradient[..., 0], -1)
        return _moved(poses, delta, radius), jnp.sqrt(jnp.maximum(squares, 0) / weight)

    return lax.fori_loop(0, schedule.steps, step, (poses, jnp.zeros_like(poses.scale)))


def _moved(poses: Similarity, delta: Array, radius: Array) -> Similarity:
    """The poses after a step.

    Its turn and scale pivot on the origin, and are lengths at `radius`.
    """
    unmoved = jax.tree.map(lambda part: jnp.asarray(part, delta.dtype), Similarity.identity())
    step = jnp.concatenate([delta[:, :3], delta[:, 3:] / radius], 1)
    return stepped(unmoved, step) @ poses
