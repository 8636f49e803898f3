"""Running counts, which give the chosen rows of an array their new numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core.transforms import matmul

_RUN = 32


def running_count(mask: Array) -> Array:
    """`cumsum`. Within short runs, a product with a triangle of ones is several times faster."""
    runs = jnp.pad(mask, (0, -len(mask) % _RUN)).reshape(-1, _RUN).astype(jnp.float32)
    within = matmul(runs, np.tri(_RUN, dtype=np.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1], dtype=jnp.int32) - within[:, -1]
    return (within + before[:, None]).reshape(-1)[: len(mask)]
