"""A batch that is spread over devices stays there: each device solves its own problems.

Left to itself, the compiler would gather the batch, since a tile or a loop runs across it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from cloudreg_kernels.core import problems

Tree = TypeVar("Tree")
_Axes = tuple[Any, ...]  # for each axis of an array, the mesh's that it is split over, or None


def over_batch(kernel: Callable[..., Tree], inputs: problems.Inputs, *shared: Any) -> Tree:
    """`kernel(flat, *shared)`, where `flat` is a device's part of a checked batch, on one axis."""

    def local(inputs: problems.Inputs, shared: Any) -> Tree:
        flat, batch = problems.flatten(inputs)
        return problems.unflatten(kernel(varying_like(flat, inputs), *shared), batch, inputs)

    return on_own_devices(local, inputs, problems.MATCHED, shared)


def on_own_devices(
    kernel: Callable[..., Tree], inputs: problems.Inputs, cores: problems.Cores, *shared: Any
) -> Tree:
    """`kernel(part, *shared)` for each device's part of a checked batch, in the inputs' shapes."""

    def local(inputs: problems.Inputs, shared: Any) -> Tree:
        inputs, shared = varying_like((inputs, shared), (inputs, shared))
        return kernel(inputs, *shared)

    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(x).sharding.mesh for x in inputs.values()),
    ]
    mesh = next((own for own in meshes if not own.empty), meshes[0])
    if mesh.size < 2 or not (any(axes := _batch_axes(inputs, cores, mesh)) or mesh.explicit_axes):
        return local(inputs, shared)
    leading = problems.leading_axes(inputs, cores)
    specs = {name: jax.P(*_own_axes(sizes, axes)) for name, sizes in leading.items()}
    if mesh.explicit_axes:
        inputs = {k: jax.reshard(x, jax.NamedSharding(mesh, specs[k])) for k, x in inputs.items()}
    names = {*mesh.explicit_axes, *mesh.auto_axes}
    return jax.shard_map(
        local, mesh=mesh, in_specs=(specs, jax.P()), out_specs=jax.P(*axes), axis_names=names
    )(inputs, shared)


def varying_like(values: Tree, like: Any) -> Tree:
    """The same, typed as differing between devices wherever any leaf of `like` does.

    In `jax.shard_map`, a loop's first state and a reduction's first value must have that type.
    """
    axes = frozenset().union(*map(_varying, jax.tree.leaves(like)))

    def cast(value: Any) -> Any:
        missing = axes - _varying(value)
        return lax.pcast(value, tuple(sorted(missing)), to="varying") if missing else value

    return jax.tree.map(cast, values) if axes else values


def _varying(value: Any) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


def _batch_axes(inputs: problems.Inputs, cores: problems.Cores, mesh: Any) -> _Axes:
    """Those that the inputs' types state. With an automatic mesh, the first that divides evenly."""
    batch, leading = problems.batch_shape(inputs, cores)[0], problems.leading_axes(inputs, cores)
    axes: list[Any] = [None] * len(batch)
    for name, array in reversed(inputs.items()):
        stated = jax.typeof(array).sharding.spec[: len(leading[name])]
        for k, own in enumerate(stated, len(batch) - len(stated)):
            axes[k] = own or axes[k]
    if mesh.explicit_axes:
        return tuple(axes)
    names = mesh.auto_axes
    for count in range(len(names), 0, -1):
        devices = math.prod(mesh.shape[name] for name in names[:count])
        if fitting := [k for k, size in enumerate(batch) if size and size % devices == 0]:
            axes[fitting[0]] = names[:count]
            break
    return tuple(axes)


def _own_axes(sizes: tuple[int, ...], axes: _Axes) -> _Axes:
    """An input's share of the batch's: it may lack the first axes, and broadcast along others."""
    return tuple(
        own if size > 1 else None for size, own in zip(sizes, axes[len(axes) - len(sizes) :])
    )
