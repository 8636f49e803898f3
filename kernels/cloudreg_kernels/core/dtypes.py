"""The one dtype rule: JAX arrays decide, and NumPy numbers may not be ruined on the way in."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cloudreg_kernels.core.errors import CloudregError

# A cast may round coordinates by half a thousandth of their unit, or by this share of the extent.
_HARMLESS_ROUNDING = 5e-4
_HARMLESS_SHARE = 1e-6


def holds_jax(*values: Any) -> bool:
    """Whether any value is, or has as a leaf, a JAX array or tracer."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def common_dtype(values: Iterable[Any]) -> np.dtype:
    """The widest float type among the JAX arrays, or JAX's default where there is none."""
    arrays = [leaf for leaf in jax.tree.leaves(list(values)) if isinstance(leaf, jax.Array)]
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    stated = [array for array in floats if not array.weak_type] or floats
    if not stated:
        return jnp.result_type(float)
    dtype = max((array.dtype for array in stated), key=lambda dtype: dtype.itemsize)
    if dtype.itemsize < 4:
        raise CloudregError(f"{dtype} is too coarse for coordinates; use float32 or float64")
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        raise CloudregError("float64 JAX arrays need `with jax.enable_x64(True):` around the call")
    return dtype


def host_array(name: str, value: Any) -> np.ndarray:
    """A NumPy array of real numbers, not copied where `value` is one."""
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise CloudregError(
            f"{name} is not a rectangular array; pad ragged problems and give the padding weight 0"
        ) from error
    if array.dtype.kind not in "biuf":
        raise CloudregError(f"{name} must hold real numbers; got {array.dtype}")
    return array


def cast(name: str, value: Any, dtype: np.dtype, coordinates: bool = False) -> Any:
    """The value in `dtype`, on its own device.

    NumPy `coordinates` that this would ruin are refused.
    """
    if holds_jax(value):
        value = value if isinstance(value, jax.Array) else jnp.asarray(value)
        if jnp.iscomplexobj(value):
            raise CloudregError(f"{name} must hold real numbers; got {value.dtype}")
        return value.astype(dtype)
    array = host_array(name, value)
    if coordinates and dtype.itemsize < 8 and array.size:
        _check_rounding(name, array, dtype)
    return array.astype(dtype, copy=False)


def _check_rounding(name: str, array: np.ndarray, dtype: np.dtype) -> None:
    exact = np.atleast_2d(np.where(np.isfinite(array), array, np.nan).astype(float))
    with np.errstate(over="ignore", invalid="ignore"):
        lost = np.fmax.reduce(np.abs(exact.astype(dtype) - exact), axis=(-2, -1))
        extent = np.fmax.reduce(np.fmax.reduce(exact, -2) - np.fmin.reduce(exact, -2), -1)
    if np.any(lost > np.maximum(_HARMLESS_ROUNDING, _HARMLESS_SHARE * extent)):
        raise CloudregError(
            f"{name} would be rounded by {np.nanmax(lost):.2g} in {dtype}, the type of the JAX "
            "arrays beside it; subtract a nearby origin first, or pass NumPy arrays only"
        )
