"""Compiling with XLA's options for a CPU, which only the outermost `jit` can be given."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax

from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.core.dtypes import holds_jax

Option = tuple[str, bool | int]

# It compiles the kernels in about three quarters of the time, and they run up to a quarter faster.
OLDER_GENERATOR: Option = ("xla_cpu_use_fusion_emitters", False)
WIDE_VECTORS: Option = ("xla_cpu_prefer_vector_width", 512)  # where the processor has AVX-512


def jitted(function: Callable[..., Any], *options: Option) -> Any:
    known = {name: value for name, value in options if on_cpu() and _is_known(name, value)}
    return jax.jit(function, compiler_options=known)


def tuned(kernel: Callable[..., Any], **arguments: Any) -> Any:
    """`kernel(**arguments)`, as a `program` unless it is part of the caller's own JAX code.

    Strings and Python's integers are compiled in.
    """
    if holds_jax(arguments):
        return kernel(**arguments)
    names = {key: value for key, value in arguments.items() if isinstance(value, str | int)}
    return program(kernel, **names)(**{k: x for k, x in arguments.items() if k not in names})


def program(kernel: Callable[..., Any], /, **static: Any) -> Any:
    """The kernel with these arguments compiled in, for calls from NumPy."""
    return _program(kernel, on_cpu(), **static)


@cache
def _program(kernel: Callable[..., Any], _is_cpu: bool, /, **static: Any) -> Any:
    return jitted(partial(kernel, **static), OLDER_GENERATOR, WIDE_VECTORS)


@cache
def _is_known(option: str, value: bool | int) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA refuses an option that it has dropped
        return False
    return True
