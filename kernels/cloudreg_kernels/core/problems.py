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

Cores = dict[str, tuple[int | str, ...]]  # the shape of each input for one problem

N, M = "n", "m"  # numbers of points
MATCHED: Cores = {
    "source": (N, 3),
    "target": (N, 3),
    "weights": (N,),
    "scores": (N,),
    "threshold": (),
    "loss_scale": (),
    "initial": (4, 4),
    "target_normals": (N, 3),
    "source_sigma": (N, 3),
    "target_sigma": (N, 3),
    "source_cov": (N, 3, 3),
    "target_cov": (N, 3, 3),
}
_POINTS = ("source", "target", "query", "points")
# The last axes that do not broadcast.
_EXACT_AXES = dict.fromkeys((*_POINTS, "initial", "source_cov", "target_cov"), 2) | {
    "target_normals": 1,
    "viewpoint": 1,
}
_PLANE_HINT = '; for points in a plane, add z = 0 and take model="levelled" or "levelled-scale"'


def given(**arguments: Any) -> Inputs:
    """The arguments by name, without the optional ones that are None."""
    required = (*_POINTS, "threshold")
    return {k: value for k, value in arguments.items() if value is not None or k in required}


def core_shape(name: str, n: int) -> tuple[int, ...]:
    """The shape of an input for one problem of n matches."""
    return sized(MATCHED[name], {N: n})


def sized(core: tuple[int | str, ...], counts: dict[str, int]) -> tuple[int, ...]:
    return tuple(counts[size] if isinstance(size, str) else size for size in core)


def point_counts(inputs: Inputs, cores: Cores) -> dict[str, int]:
    """N and M, each from the first set of points that has it."""
    counts: dict[str, int] = {}
    for name in filter(_POINTS.__contains__, cores):
        shape, symbol = inputs[name].shape, str(cores[name][0])
        if len(shape) < 2 or shape[-1] != 3:
            wanted, hint = counts.get(symbol, symbol), _PLANE_HINT * (shape[-1:] == (2,))
            raise CloudregError(f"{name} must have shape (..., {wanted}, 3); got {shape}{hint}")
        counts.setdefault(symbol, shape[-2])
    return counts


def leading_axes(inputs: Inputs, cores: Cores) -> dict[str, tuple[int, ...]]:
    """Each input's own part of the batch."""
    return {k: x.shape[: max(x.ndim - len(cores[k]), 0)] for k, x in inputs.items()}


def batch_shape(inputs: Inputs, cores: Cores = MATCHED) -> tuple[tuple[int, ...], int]:
    """The broadcast leading axes and the points of the first set. Wrong shapes raise."""
    counts = point_counts(inputs, cores)
    for name, array in inputs.items():
        core, exact = sized(cores[name], counts), _EXACT_AXES.get(name, 0)
        fits = all(have in (1, want) for have, want in zip(array.shape[::-1], core[::-1]))
        if not fits or (exact and array.shape[-exact:] != core[-exact:]):
            wanted = ", ".join(map(str, ("...", *core)))
            hint = f"; one value per point is ({core[0]}, 1)" if name.endswith("sigma") else ""
            raise CloudregError(f"{name} must have shape ({wanted}); got {array.shape}{hint}")
    leading = leading_axes(inputs, cores)
    try:
        return np.broadcast_shapes(*leading.values()), next(iter(counts.values()))
    except ValueError:
        listed = ", ".join(f"{name} {axes}" for name, axes in leading.items() if axes)
        raise CloudregError(f"the batch axes do not broadcast: {listed}") from None


def checked(inputs: Inputs, cores: Cores = MATCHED) -> Inputs:
    """Arrays of one dtype, with their shapes checked."""
    dtype = common_dtype(inputs.values())
    arrays = {k: cast(k, value, dtype, coordinates=k in _POINTS) for k, value in inputs.items()}
    batch_shape(arrays, cores)
    return arrays


def distinct(inputs: Inputs, names: tuple[str, ...], cores: Cores) -> tuple[Inputs, jax.Array]:
    """The inputs of one cloud with one batch axis, and the row of it that each problem takes.

    They are broadcast only against each other, so a cloud that many problems share is there once.

    Args:
        names: The points, their weights, which are 1 if absent, and anything else of the cloud.
    """
    own = {names[1]: jnp.ones((), inputs[names[0]].dtype)}
    own |= {name: inputs[name] for name in names if name in inputs}
    own = jax.lax.optimization_barrier(own)  # or XLA would work out a constant cloud's tree, slowly
    axes, counts = (
        np.broadcast_shapes(*leading_axes(own, cores).values()),
        point_counts(inputs, cores),
    )
    size = int(np.prod(axes))

    def flat(name: str) -> jax.Array:
        core = sized(cores[name], counts)
        array = jnp.broadcast_to(own[name], axes + core).reshape(size, *core)
        # At least one point, of no weight, so that every kernel can index.
        return array if array.size else jnp.zeros((max(size, 1), 1, *core[1:]), array.dtype)

    rows = jnp.arange(size, dtype=jnp.int32).reshape(axes)
    return {name: flat(name) for name in own}, jnp.broadcast_to(rows, batch_shape(inputs, cores)[0])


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
    if isinstance(result, np.ndarray):
        return result[:, :n]
    names = [field.name for field in dataclasses.fields(result) if field.metadata == PER_POINT]
    return dataclasses.replace(result, **{name: getattr(result, name)[:, :n] for name in names})


def check_range(name: str, value: Any, high: float = np.inf, may_be_infinite: bool = False) -> None:
    """Refuse an option outside (0, high). A traced value cannot be seen, and passes."""
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all(
        (array > 0) & (may_be_infinite | (array < high))
    ):
        bound = (
            "" if may_be_infinite else " and finite" if high == np.inf else f" and below {high:g}"
        )
        raise CloudregError(f"{name} must be positive{bound}; got {value!r}")
