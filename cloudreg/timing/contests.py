"""What is timed side by side, and how our side is put on its device."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NOISE = 0.01


class Shape(NamedTuple):
    points: int
    wrong: float = 0.0  # the share of the matches


class Contest(NamedTuple):
    ours: Callable[[], Any]
    numpy: Callable[[], Any]
    few: int  # the first problems, which alone NumPy is given and the errors are of
    error: Callable[[Any], float]
    peers: dict[str, Callable[[], Any]]  # on the same device, with the whole batch
    peak_bytes: Callable[[], int | None]


def on_device(
    function: Callable[..., Any], host: Sequence[np.ndarray], batch: int, device: Any
) -> tuple[list[jax.Array], Callable[[], Any], Callable[[], int]]:
    """The arrays there, repeated up to the batch; a call that waits; and one for its memory."""
    placed = jax.block_until_ready(_repeated(jax.device_put(host, device), batch))
    compiled = cache(lambda: jax.jit(function).lower(*placed).compile())

    def peak_bytes() -> int:
        plan: Any = compiled().memory_analysis()
        return plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes

    return placed, lambda: jax.block_until_ready(compiled()(*placed)), peak_bytes


@partial(jax.jit, static_argnums=1)
def _repeated(arrays: Sequence[jax.Array], batch: int) -> list[jax.Array]:
    return [x[jnp.arange(batch) % len(x)] for x in arrays]
