"""Point-to-plane ICP by look-up, in both directions, for a batch of poses."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import map_tiles
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import AnyArray, Similarity, matmul
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.numerics import elimination
from cloudreg_kernels.numerics.fusion import in_one_loop, stored
from cloudreg_kernels.scans import lookup
from cloudreg_kernels.scans.lookup import StationArrays, Ways

_PARALLEL = 0.8  # normals more than 37° apart belong to different surfaces
_TUKEY = 4.685  # standard deviations
_DAMPING = 1e-4  # of the shifts' weight: a direction that nothing holds stays where it is


class Schedule(NamedTuple):
    """The width of Tukey's loss starts at `widest`, and narrows by `factor` at each step."""

    widest: AnyArray
    factor: AnyArray
    steps: AnyArray


@partial(jax.jit, static_argnames="count")
def align(
    poses: Similarity,
    wanted: Array,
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
        wanted: How many of the poses are no padding.
        free: For the three shifts, three turns and the scale: 1 if it may change, and else 0.
        radius: About the size of the stations.

    Returns:
        The poses, and the RMS height (p,) that the last step left of the points it used.
    """
    ways = Ways.of((source, target), (target, source), count)

    def step(index: Array, state: tuple[Similarity, Array]) -> tuple[Similarity, Array]:
        poses, rms = state
        planned = schedule.widest * schedule.factor ** index.astype(rms.dtype)
        unit = jnp.stack([jnp.ones_like(rms), poses.scale])[..., None]  # of each way, in the target
        width = jnp.clip(_TUKEY * rms, planned, schedule.widest)[:, None] / unit
        found = lookup.partners(lookup.both_ways(poses), ways)
        wide = width**2 + _TUKEY**2 * found.variance
        paired = (found.cosine > _PARALLEL) & (found.sideways < found.reach**2 + 4 * wide)
        root = jnp.maximum(1 - found.height**2 / wide, 0) * width * jnp.sqrt(1 / wide)
        root = stored(jnp.where(paired & (ways.samples.area > 0), root, 0))
        columns = lookup.derivatives(*lookup.in_target(found, poses, ways), radius)
        # The normal equations [J h 1]' W [J h 1] of the heights h.
        rows = jnp.stack([x * root for x in (*columns, found.height * unit, unit)], 2)
        there, back = matmul(rows, rows.mT)
        sums = [[there[:, i, j] + back[:, i, j] for j in range(i + 1)] for i in range(8)]
        weight, flags = there[:, 8, 8] + back[:, 8, 8] + 1e-6, [x + 0 * rms for x in free]
        moved, rms = in_one_loop(_stepped, Pose.of(poses, radius + 0 * rms), sums, weight, flags)
        return moved.similarity, rms

    def of_tile(poses: Similarity) -> tuple[Similarity, Array]:
        return lax.fori_loop(0, schedule.steps, step, (poses, jnp.zeros_like(poses.scale)))

    return map_tiles(of_tile, poses, lookup.poses_at_once(count, len(poses.scale)), wanted)


def _stepped(pose: Pose, sums: Mat, weight: Array, free: Vec) -> tuple[Pose, Array]:
    """The pose after the step that the sums ask for, and the RMS height that it leaves."""
    *normal, (*gradient, squares) = sums
    held = [
        [entry * free[i] * free[j] for j, entry in enumerate(row)] for i, row in enumerate(normal)
    ]
    damped = [[*row[:-1], row[-1] + _DAMPING * weight] for row in held]
    delta = elimination.solve(damped, [-a * b for a, b in zip(gradient, free)])
    squares += sum(a * b for a, b in zip(delta, gradient))
    # The turn and the scale pivot on the target's origin.
    zero, one = 0 * weight, 0 * weight + 1
    eye = vec3.add_diagonal([[zero] * 3] * 3, one)
    unmoved = Pose(one, eye, [zero] * 3, pose.radius)
    change = Chart(MODELS["similarity"]).move(unmoved, [a / pose.radius for a in delta])
    moved = pose._replace(
        scale=change.scale * pose.scale,
        rotation=vec3.product(change.rotation, pose.rotation),
        translation=vec3.add(change.turned(pose.translation), change.translation),
    )
    return moved, jnp.sqrt(jnp.maximum(squares, 0) / weight)
