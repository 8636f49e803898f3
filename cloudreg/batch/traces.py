"""The kernels of a survey: how they are compiled, and their traces kept beside the compiled code.

JAX finds a compiled kernel by its trace, so it traces each anew in every process. For a survey that
takes seconds, during which no other thread runs. The folder is the one that JAX runs code from.
"""

import contextlib
import hashlib
import os
import pickle
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cloudreg_kernels
from cloudreg.batch.programs import OLDER_GENERATOR, WIDE_VECTORS, Option, jitted
from cloudreg.version import source_digest
from cloudreg_kernels.core.batching import default_device

# XLA's options for a CPU, beside the older generator. The searches gain a third from AVX-512.
# From JAX 0.11, FFTs that share their work out can fill the thread pool and wait on it for ever.
CPU_OPTIONS: dict[str, Option] = {
    "local_planes": WIDE_VECTORS,
    "search": WIDE_VECTORS,
    "best_shifts": ("xla_cpu_multi_thread_eigen", False),
}
_KEPT = ("cloudreg_kernels.scans.", "cloudreg_kernels.neighbours.")

_ready: dict[Any, Callable[..., Any]] = {}
_locks: defaultdict[Any, threading.Lock] = defaultdict(threading.Lock)


def call(kernel: Any, arguments: Sequence[Any]) -> Any:
    """`kernel(*arguments)` in float64. Leaves that are no arrays must be its static arguments."""
    if not getattr(kernel, "__module__", "").startswith(_KEPT):
        return kernel(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((x.shape, x.dtype) if _is_array(x) else x for x in leaves)
    key = kernel.__module__, kernel.__name__, default_device().platform, structure, kinds
    if key not in _ready:
        with _locks[key]:
            if key not in _ready:
                _ready[key] = _compiled(kernel, arguments, key)
    return _ready[key](*filter(_is_array, leaves))


def _compiled(kernel: Any, arguments: Sequence[Any], key: Any) -> Callable[..., Any]:
    """The kernel as a function of the arrays alone. With a cache or none, it is the same code."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    is_kept = folder and jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    program, layout = (
        _kept(kernel, arguments, _path(Path(folder), key))
        if is_kept
        else _exported(kernel, arguments)
    )
    options = [CPU_OPTIONS[kernel.__name__]] if kernel.__name__ in CPU_OPTIONS else []
    flat = jitted(jax.export.deserialize(program).call, OLDER_GENERATOR, *options)
    return lambda *arrays: jax.tree.unflatten(layout, flat(*arrays))


def _kept(kernel: Any, arguments: Sequence[Any], path: Path) -> tuple[bytearray, Any]:
    """The trace and the layout of its results, from the file or else into it."""
    try:
        whole = path.read_bytes()
        if hashlib.sha256(whole[32:]).digest() != whole[:32]:
            raise ValueError("the file is damaged")
        program, layout = pickle.loads(whole[32:])
    except (OSError, ValueError):
        program, layout = _exported(kernel, arguments)
        whole = pickle.dumps((program, layout))
        draft = path.with_suffix(f".{os.getpid()}-cache")
        try:
            draft.write_bytes(hashlib.sha256(whole).digest() + whole)
            draft.replace(path)
        except OSError:  # a full disk costs only the next run's time
            with contextlib.suppress(OSError):
                draft.unlink()
    return program, layout


def _exported(kernel: Any, arguments: Sequence[Any]) -> tuple[bytearray, Any]:
    (leaves, structure), layouts = jax.tree.flatten(arguments), []

    def flat(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        every = [next(given) if _is_array(leaf) else leaf for leaf in leaves]
        results, layout = jax.tree.flatten(kernel(*jax.tree.unflatten(structure, every)))
        layouts.append(layout)
        return results

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves if _is_array(x)]
    exported = jax.export.export(jax.jit(flat), platforms=[_platform()])(*shapes)
    return exported.serialize(), layouts[0]


def _platform() -> str:
    device = default_device()
    return device.platform if device.platform != "gpu" else str(device).split(":")[0]


def _path(folder: Path, key: Any) -> Path:
    text = repr([key, _platform(), jax.__version__, source_digest(cloudreg_kernels.__file__)])
    return folder / f"trace-{hashlib.sha256(text.encode()).hexdigest()}-cache"


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)
