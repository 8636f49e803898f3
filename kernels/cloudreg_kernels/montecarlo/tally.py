"""Sums over trials, of a fixed size, from which every statistic follows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core.transforms import AnyArray, matmul
from cloudreg_kernels.numerics.fusion import stored

# A bin is named by the leading bits of the float32 1 + |error| / width. So bins are a 64th of the
# width near zero and grow with the error, up to a million widths; the last holds all beyond.
_STEP_BITS, _OCTAVES = 6, 20
_HALF = _OCTAVES << _STEP_BITS
BINS = 2 * _HALF
_ONE = 0x3F800000


class Gauge(NamedTuple):
    """What an error of d components is measured against."""

    whitener: AnyArray  # (d, d), for the predicted covariance
    limit: AnyArray  # (), the whitened squared length that bounds the predicted 95% region
    widths: AnyArray  # (d + 1,), for the bins of the components and of the first three's length


class Sums(NamedTuple):
    products: AnyArray  # (2d + 1, 2d + 1), of the vector (1, e, e^2) with itself
    inside: AnyArray  # (), trials within the predicted region
    histogram: AnyArray  # (d + 1, BINS)


def sums_of(errors: Array, counted: Array, gauge: Gauge) -> Sums:
    """The moments and histograms of the errors (d, b) of the trials that are `counted`."""
    errors = stored(jnp.where(counted, errors, 0).astype(jnp.float64))
    powers = jnp.concatenate([counted[None].astype(errors.dtype), errors, errors * errors])
    whitened = matmul(gauge.whitener, errors)
    inside = counted & (sum(row * row for row in whitened) <= gauge.limit)

    length = jnp.sqrt(errors[0] ** 2 + errors[1] ** 2 + errors[2] ** 2)
    values = (jnp.concatenate([errors, length[None]]) * (1 / gauge.widths)[:, None]).astype(
        jnp.float32
    )
    steps = (lax.bitcast_convert_type(1 + jnp.abs(values), jnp.int32) - _ONE) >> (23 - _STEP_BITS)
    steps = jnp.minimum(steps, _HALF - 1)
    bins = jnp.where(values < 0, _HALF - 1 - steps, _HALF + steps)
    size = len(values) * BINS
    bins = jnp.where(counted, bins + np.arange(0, size, BINS, dtype=np.int32)[:, None], size)
    histogram = (
        jnp.zeros(size + 1, jnp.int64)
        .at[bins.ravel()]
        .add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return Sums(matmul(powers, powers.T), inside.sum(), histogram[:size].reshape(-1, BINS))


def bin_edges() -> np.ndarray:
    """The BINS + 1 edges of a histogram, in units of its component's width."""
    words = _ONE + (np.arange(_HALF + 1, dtype=np.int32) << (23 - _STEP_BITS))
    positive = words.view(np.float32).astype(float) - 1
    return np.r_[-positive[:0:-1], positive]
