"""What XLA makes of the solvers for an H100. It needs JAX's CUDA plug-in, but no card.

These are counts of a program that is never run, and no timings.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
from jax.experimental import topologies

import cloudreg_kernels as ours
from benchmarks.tables import table
from cloudreg_kernels.core import batching
from cloudreg_kernels.icp.estimate import icp
from cloudreg_kernels.neighbours.clouds import nearest, normals

_MEMORY = 84_942_979_072
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "device_memory_size": _MEMORY,
    "cuda_compute_capability": "{ major: 9 }",
}
_LAUNCHED = {"fusion", "custom-call", "copy", "sort", "fft", "triangular-solve"}
_CALLING = {"while", "conditional", "call", "async-start"}
_PICKING = {"slice", "dynamic-slice", "gather"}
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\(([^)]*)\)(.*?)(?:metadata=|$)")


class Case(NamedTuple):
    work: str
    function: Callable[..., Any]
    batch: int
    points: int
    most_launches: int | None = None
    most_traffic: float | None = None


def _transform(solver: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return lambda x, y: solver(x, y, **options).transform


def _gradient(x: jax.Array, y: jax.Array) -> jax.Array:
    return jax.grad(lambda x: sum(a.sum() for a in jax.tree.leaves(ours.fit(x, y).transform)))(x)


CASES = (
    Case("`fit`", _transform(ours.fit), 1 << 21, 3, 3, 2.0),
    Case("`fit`", _transform(ours.fit), 1 << 20, 8, 3, 1.6),
    Case("`fit`", _transform(ours.fit), 1 << 17, 64, 6, 1.6),
    Case("`fit`", _transform(ours.fit), 1 << 13, 1024, 6, 1.2),
    Case("Its gradient", _gradient, 1 << 17, 64, 8, 2.5),
    Case("`refine`, Huber", _transform(ours.refine, loss="huber"), 1 << 16, 30, 25, 5),
    Case("`fit_conformal`", _transform(ours.fit_conformal), 1 << 16, 30, 25, 6),
    Case("`ransac`", _transform(ours.ransac, threshold=0.05), 1 << 14, 100, 40, 25),
    Case("`nearest`", lambda x, y: nearest(x, y).distances, 1 << 10, 1024),
    Case("`normals`", lambda x, _: normals(x), 1 << 10, 1024),
    Case("`icp`", _transform(icp), 1 << 10, 1024),
)


class Instruction(NamedTuple):
    size: int  # bytes of its result
    operation: str
    operands: set[str]
    calls: list[str]


Computation = dict[str, Instruction]


def parsed(text: str) -> dict[str, Computation]:
    """The computations of an HLO module. The first to run is also under "ENTRY"."""
    found: dict[str, Computation] = {}
    own: Computation = {}
    names = partial(re.findall, r"%([\w.-]+)")
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            own = found["ENTRY" if head[1] else head[2]] = {}
        elif row := _LINE.match(line):
            own[row[1]] = Instruction(_size(row[2]), row[3], set(names(row[4])), names(row[5]))
    return found


def launches(module: dict[str, Computation], name: str = "ENTRY") -> Iterator[int]:
    """The bytes that each launch reads and writes. Every branch and loop counts once."""
    for one in module[name].values():
        if one.operation == "fusion":
            fused = module[one.calls[0]]
            inputs = (k for k, own in fused.items() if own.operation == "parameter")
            yield one.size + sum(_read(fused, k) for k in inputs)
        elif one.operation in _LAUNCHED:
            yield one.size + sum(module[name][k].size for k in one.operands)
        elif one.operation in _CALLING:
            for inner in filter(module.__contains__, one.calls):
                yield from launches(module, inner)


def _read(fused: Computation, name: str) -> int:
    """How much of an array is fetched. To pick one axis of points fetches all three."""
    whole, total = fused[name].size, 0
    for reader, one in fused.items():
        if name in one.operands and one.operation == "bitcast":
            total += _read(fused, reader)
        elif name in one.operands:
            total += 3 * one.size if one.operation in _PICKING else whole
    return min(total, whole)


def _size(shapes: str) -> int:
    arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", x))) for bits, x in arrays
    )


def _card() -> Any:
    jax.devices()  # which loads the plug-in
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = f'gpu_device_info {{ {facts} }} platform_name: "CUDA"'
    config += ' dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100"'
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def counted(case: Case, card: Any, dtype: str) -> tuple[int, float]:
    """The launches, and their traffic over that of reading the input and writing the result."""
    there = jax.sharding.SingleDeviceSharding(card)
    points = jax.ShapeDtypeStruct((case.batch, case.points, 3), dtype, sharding=there)
    for_sizes = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": _MEMORY})
    with (
        patch.object(batching, "default_device", lambda: for_sizes),
        jax.enable_x64(dtype == "float64"),
    ):
        program = jax.jit(case.function).lower(points, points).compile()
    each, memory = list(launches(parsed(program.as_text()))), program.memory_analysis()
    return len(each), sum(each) / (memory.argument_size_in_bytes + memory.output_size_in_bytes)


def main() -> int:
    card, over = _card(), []

    def row(case: Case) -> list[str]:
        (count, traffic), (in_float64, _) = (counted(case, card, x) for x in ("float32", "float64"))
        aims = case.most_launches, case.most_traffic
        over.append(any(aim and value > aim for value, aim in zip((count, traffic), aims)))
        figures = count, aims[0] or "", f"{traffic:.2f}", aims[1] or "", in_float64
        return [
            case.work,
            f"{case.points:,}",
            f"{case.batch:,}",
            *map(str, figures),
            "over" * over[-1],
        ]

    header = [
        "Work",
        "Points",
        "Batch",
        "Launches",
        "Aim",
        "Traffic",
        "Aim",
        "Launches in float64",
        "",
    ]
    table("Compiled for an H100, in float32", header, map(row, CASES))
    return int(any(over))


if __name__ == "__main__":
    sys.exit(main())
