"""What else the same device can do with the same points."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cloudreg.timing.baselines import svd_fit
from cloudreg_kernels.core.transforms import Similarity

Fitted = Sequence[Any]  # scales, rotations and shifts, where they were computed

COPY = "copy"
# Into the memory of the last copy, since fresh pages would cost a CPU more than the copying.
_copied = jax.jit(lambda _, points: [*map(jnp.copy, points)], donate_argnums=0, keep_unused=True)
_by_svd = jax.jit(partial(svd_fit, xp=jnp))


def copy(source: jax.Array, target: jax.Array) -> Callable[[], None]:
    """Reads and writes the points once. Reading them alone can be at most about twice as fast."""
    copies = [jnp.copy(source), jnp.copy(target)]

    def call() -> None:
        copies[:] = jax.block_until_ready(_copied(copies, [source, target]))

    return call


def fits(source: jax.Array, target: jax.Array) -> dict[str, Callable[[], Fitted]]:
    """The batched SVD in JAX, and RoMa's where that is installed and has the device."""

    def by_svd() -> Fitted:
        with jax.default_matmul_precision("highest"):
            return [*vars(jax.block_until_ready(_by_svd(source, target))).values()]

    return {"SVD": by_svd} | (_roma(source, target) if find_spec("roma") else {})


def first_of(fitted: Fitted, count: int) -> Similarity:
    """The first few transforms, in NumPy."""
    return Similarity(*(np.array(part[:count].tolist()) for part in fitted))


def _roma(source: jax.Array, target: jax.Array) -> dict[str, Callable[[], Fitted]]:
    import roma
    import torch

    [device] = source.devices()
    is_cpu = device.platform == "cpu"
    if not is_cpu and not (device.platform == "gpu" and torch.cuda.is_available()):
        return {}
    tensors = [torch.from_dlpack(x) for x in (source, target)]

    def call() -> Fitted:
        rotation, shift, scale = roma.rigid_points_registration(*tensors, compute_scaling=True)
        if not is_cpu:
            torch.cuda.synchronize(rotation.device)
        return scale, rotation, shift

    return {"RoMa": call}
