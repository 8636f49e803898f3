"""The user's own estimator and noise, as parts of a trial. They see the true coordinates."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import Similarity

_KEYS = "threefry2x32"


@dataclass(frozen=True)
class Function:
    """Two are equal if they compute the same, so that a copy on a worker is compiled only once."""

    digest: str  # of its program, with the constants
    call: Any = field(default=None, compare=False)  # None in a study that was read from a file
    calls_library: bool = field(default=False, compare=False)  # LAPACK or an FFT


class Functions(NamedTuple):
    estimator: Function | None = None
    source_noise: Function | None = None
    target_noise: Function | None = None


def estimator_of(function: Callable[..., Any], n: int, dtype: str) -> Function:
    points = jax.ShapeDtypeStruct((n, 3), dtype)
    own, found = _traced("estimator", function, points, points)
    transform = getattr(found, "transform", found)
    if not isinstance(transform, Similarity) or _shapes(transform) != [(), (3, 3), (3,)]:
        raise CloudregError("estimator must return one Similarity, or a result that has one")
    return own


def noise_of(name: str, function: Callable[..., Any], n: int) -> Function:
    key = jax.eval_shape(lambda: jax.random.key(0, impl=_KEYS))
    own, found = _traced(name, function, key, jax.ShapeDtypeStruct((n, 3), np.float64))
    if getattr(found, "shape", None) != (n, 3) or found.dtype != np.float64:
        raise CloudregError(f"{name} must return the disturbed points, ({n}, 3) in float64")
    return own


def errors_of(noise: Function, words: Array, points: Array) -> Array:
    """What it adds (b, n, 3) to the points, for the keys that these words (b, 2) make."""
    keys = jax.random.wrap_key_data(words, impl=_KEYS)
    return jax.vmap(lambda key: noise.call(key, points))(keys) - points


def estimated(estimator: Function, sets: tuple[Array, Array], centres: tuple[Array, Array]) -> Fit:
    """Its transforms between the centred sets (b, n, 3), with a status. They have no `rmse`."""
    dtype = sets[0].dtype
    moved = [(x.astype(centre.dtype) + centre).astype(dtype) for x, centre in zip(sets, centres)]
    found = jax.vmap(estimator.call)(*moved)
    own = jax.tree.map(lambda x: x.astype(centres[0].dtype), getattr(found, "transform", found))
    own = Similarity(own.scale, own.rotation, own.apply(centres[0]) - centres[1])
    is_lost = ~jnp.isfinite(own.matrix).all((1, 2))
    status = jnp.broadcast_to(getattr(found, "status", 0), is_lost.shape).astype(jnp.int32)
    status = first_status((is_lost & (status == 0), Status.NOT_FINITE), otherwise=status)
    return Fit(jax.tree.map(lambda x: x.astype(dtype), own), own.scale * jnp.nan, status)


def _traced(name: str, function: Callable[..., Any], *shapes: Any) -> tuple[Function, Any]:
    try:
        lowered = jax.jit(lambda *arguments: function(*arguments)).lower(*shapes)
    except TypeError as error:
        reason = str(error).splitlines()[0]
        raise CloudregError(f"{name} must be a function that JAX can compile: {reason}") from error
    text = lowered.as_text()
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Function(
        digest, function, "@lapack" in text or "stablehlo.fft" in text
    ), lowered.out_info


def _shapes(transform: Similarity) -> list[tuple[int, ...]]:
    return [part.shape for part in vars(transform).values()]
