"""The one batch rule: what shape each input has, and how leading axes broadcast."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cloudreg_kernels.core.dtypes import cast, common_dtype
from cloudreg_kernels.core.errors import CloudregError

Inputs = dict[str, Any]  # arrays by argument name; an argument that was not given is absent

PER_POINT = {"per_point": True}  # marks a field of a result that has a row for each point

N = "n"
CORE_SHAPES: dict[str, tuple[int | str, ...]] = {
    "source": (N, 3),
    "target": (N, 3),
    "weights": (N,),
    "threshold": (),
    "loss_scale": (),
    "initial": (4, 4),
    "source_sigma": (N, 3),
    "target_sigma": (N, 3),
    "source_cov": (N, 3, 3),
    "target_cov": (N, 3, 3),
}
_EXACT_AXES = {"source": 2, "target": 2, "initial": 2, "source_cov": 2, "target_cov": 2}


def given(**arguments: Any) -> Inputs:
    """The arguments by name, without the optional ones that are None."""
    required = ("source", "target", "threshold")
    return {k: value for k, value in arguments.items() if value is not None or k in required}


def core_shape(name: str, n: int) -> tuple[int, ...]:
    """The shape of an input for one problem of n points."""
    return tuple(n if isinstance(size, str) else size for size in CORE_SHAPES[name])


def batch_shape(inputs: Inputs) -> tuple[tuple[int, ...], int]:
    """The broadcast leading axes and the points per problem. Wrong shapes raise."""
    shape = inputs["source"].shape
    if len(shape) < 2 or shape[-1] != 3:
        raise CloudregError(f"source must have shape (..., n, 3); got {shape}")
    n = shape[-2]
    leading = {}
    for name, array in inputs.items():
        core, exact = core_shape(name, n), _EXACT_AXES.get(name, 0)
        fits = all(have in (1, want) for have, want in zip(array.shape[::-1], core[::-1]))
        if not fits or (exact and array.shape[-exact:] != core[-exact:]):
            wanted = ", ".join(map(str, ("...", *core)))
            hint = f"; one value per point is ({n}, 1)" if name.endswith("sigma") else ""
            raise CloudregError(f"{name} must have shape ({wanted}); got {array.shape}{hint}")
        leading[name] = array.shape[: max(array.ndim - len(core), 0)]
    try:
        return np.broadcast_shapes(*leading.values()), n
    except ValueError:
        listed = ", ".join(f"{name} {axes}" for name, axes in leading.items() if axes)
        raise CloudregError(f"the batch axes do not broadcast: {listed}") from None


def checked(inputs: Inputs) -> Inputs:
    """Arrays of one dtype, with their shapes checked."""
    dtype = common_dtype(inputs.values())
    arrays = {
        name: cast(name, value, dtype, coordinates=name in ("source", "target"))
        for name, value in inputs.items()
    }
    batch_shape(arrays)
    return arrays


def flatten(inputs: Inputs) -> tuple[Inputs, tuple[int, ...]]:
    """Every input with one batch axis, and the batch shape that this axis stands for."""
    batch, n = batch_shape(inputs)
    size = int(np.prod(batch))
    if n == 0:  # one point of no weight, so that every kernel can index
        empty = {k: jnp.zeros(core_shape(k, 1), v.dtype) for k, v in inputs.items()}
        inputs, n = empty | {"weights": jnp.zeros(1, inputs["source"].dtype)}, 1
    return {
        name: jnp.broadcast_to(array, batch + core_shape(name, n)).reshape(
            size, *core_shape(name, n)
        )
        for name, array in inputs.items()
    }, batch


def unflatten(result: Any, batch: tuple[int, ...], inputs: Inputs) -> Any:
    """A kernel's result, in the shapes of the `inputs` that `flatten` was given."""
    result = trim_points(result, inputs["source"].shape[-2])
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def trim_points(result: Any, n: int) -> Any:
    """A result with one batch axis, less the padding after the first n points."""
    names = [field.name for field in dataclasses.fields(result) if field.metadata == PER_POINT]
    return dataclasses.replace(result, **{name: getattr(result, name)[:, :n] for name in names})


def check_range(name: str, value: Any, high: float = np.inf) -> None:
    """Refuse an option outside (0, high). A traced value cannot be seen, and passes."""
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all((array > 0) & (array < high)):
        bound = "finite" if high == np.inf else f"below {high:g}"
        raise CloudregError(f"{name} must be positive and {bound}; got {value!r}")
