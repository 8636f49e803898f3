"""The observation equations of targets that stations have measured."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity, matmul, stepped


@partial(jax.jit, static_argnames="model")
def equations(poses: Similarity, targets: Array, model: Model) -> tuple[Array, Array, Array]:
    """Where each of m stations should see its target, and the derivatives.

    Returns:
        The places (m, 3) in the stations' frames, and their derivatives by the free part of a step
        (m, 3, free parameters) and by the target (m, 3, 3).
    """
    free = np.eye(7, dtype=targets.dtype)[list(model.free)]

    def one(pose: Similarity, target: Array) -> tuple[Array, Array, Array]:
        def seen(step: Array, target: Array) -> Array:
            moved = stepped(pose, matmul(step, free))
            return jnp.sum(moved.rotation * (target - moved.translation)[:, None], 0) / moved.scale

        zero = jnp.zeros(len(free), targets.dtype)
        by_step, by_target = jax.jacfwd(seen, (0, 1))(zero, target)
        return seen(zero, target), by_step, by_target

    return jax.vmap(one)(poses, targets)
