"""Fisher's test of whether more parameters explain more than noise."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import scipy.special
from jax import Array

from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.transforms import AnyArray


def f_ratio(gained: Array, added: Any, left: Array, redundancy: Array) -> Array:
    """The sum of squares gained per parameter added, over that left per degree of freedom."""
    testable = (redundancy > 0) & (added > 0)
    return jnp.where(testable, jnp.maximum(gained, 0) / added * redundancy / left, jnp.nan)


def f_tail(f: AnyArray, added: Any, redundancy: AnyArray) -> AnyArray:
    """The chance of a larger ratio, if the added parameters are truly zero."""
    special = jax.scipy.special if holds_jax(f) else scipy.special
    return special.betainc(redundancy / 2, added / 2, redundancy / (redundancy + added * f))
