"""One fit from NumPy, for which threads and chunks would cost many times the arithmetic.

A program that is compiled already is not traced by a `jit` around the call, so it can run in the
caller's thread. It takes one array and gives one, since each costs microseconds.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cloudreg.batch.device import alone
from cloudreg.batch.padding import padded_size
from cloudreg_kernels.closed_form.solver import Fit, solve_alone
from cloudreg_kernels.core.models import SOLVED_MODELS
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.numerics.routines import natively

_MOST_POINTS = 2048  # longer sums are not for `natively`


def is_one(source: Any, target: Any, weights: Any) -> bool:
    """Whether these are plain float arrays of one problem, which need no further check."""
    arrays = (source, target) if weights is None else (source, target, weights)
    if not all(type(x) is np.ndarray and x.dtype.kind == "f" for x in arrays):
        return False
    n = source.size // 3
    return n <= _MOST_POINTS and all(x.shape == s for x, s in zip(arrays, ((n, 3), (n, 3), (n,))))


def fit(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None, model: str, scale: str
) -> Fit:
    n = len(source)
    table = np.zeros((padded_size(n, least=4), 7))
    table[:n, :3], table[:n, 3:6], table[:n, 6] = source, target, 1 if weights is None else weights
    program = _compiled(len(table), model, scale, jax.config.jax_default_device)  # type: ignore[attr-defined]
    with jax.enable_x64(True):
        row = np.array(program(table))
    return Fit(
        Similarity(row[0], row[1:10].reshape(3, 3), row[10:13]), row[13], row[14].astype(np.int32)
    )


@cache
def _compiled(width: int, model: str, scale: str, _device: Any) -> Any:
    def packed(table: jax.Array) -> jax.Array:
        found = solve_alone(table[:, :3], table[:, 3:6], table[:, 6], SOLVED_MODELS[model], scale)
        return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(found)])

    return alone(lambda: jax.jit(partial(natively, packed)).lower(np.zeros((width, 7))).compile())
