"""A run of consecutive trials, on the devices of one machine. It is what a worker is sent."""

import contextlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from cloudreg.batch.device import LAPACK, devices_named, in_float64, in_turn
from cloudreg.simulation.studies.design import Design
from cloudreg_kernels.classical.methods import METHODS
from cloudreg_kernels.core.batching import Budget, tile_size
from cloudreg_kernels.montecarlo import trials
from cloudreg_kernels.montecarlo.tally import Gauge
from cloudreg_kernels.montecarlo.trials import Case, Tally

_TILE_POINTS, _MOST_IN_TILE = 1 << 18, 4096
_BLOCK_TILES = 32


@dataclass(frozen=True, eq=False)
class Job:
    design: Design
    gauges: list[tuple[Gauge, ...]]  # by case: the parameters', and the named points'
    device: str | None

    def tile(self) -> int:
        """Trials that a device works on at once."""
        estimator, arrays = self.design.estimator, self.design.arrays
        width = arrays["points"].shape[1] + 4 * arrays["at"].shape[1]
        bulk = 4 if estimator.method in METHODS else 1
        if estimator.name != "fit" or self.design.model.bends or estimator.method == "hashemi":
            bulk = 16
        bulk = max(bulk, 4 * any(estimator.functions))
        return tile_size(Budget(256 * bulk, _TILE_POINTS // bulk, _MOST_IN_TILE // bulk), width)

    def block(self) -> int:
        """The number of trials for one call: enough to be worth it, and done in about a second."""
        devices = devices_named(self.device)
        with jax.default_device(devices[0]):
            return self.tile() * len(devices) * max(_BLOCK_TILES // self.design.size, 1)


def run_block(job: Job, first: int, end: int) -> Tally:
    """Run the trials from `first` up to, but not including, `end`, for every case."""
    design, devices = job.design, devices_named(job.device)
    alone = _may_call_lapack(design, devices)
    devices = devices[:1] if alone else devices
    mesh = jax.sharding.Mesh(np.array(devices), ("trials",))
    edges = np.array(
        [first + (end - first) * i // len(devices) for i in range(len(devices) + 1)], np.uint64
    )

    def cases() -> list[Tally]:
        ranges = jax.device_put(
            np.c_[edges[:-1], edges[1:]], jax.NamedSharding(mesh, jax.P("trials"))
        )
        found = []
        for index, gauges in enumerate(job.gauges):
            case, key = _case(design, index), _key(design)
            parts = trials.tally(case, gauges, key, ranges, design.estimator, job.tile(), mesh)
            found.append(jax.tree.map(lambda leaf: np.asarray(leaf).sum(0), parts))
        return found

    with LAPACK if alone else contextlib.nullcontext(), jax.default_device(devices[0]):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *in_float64(cases))


def sample_block(job: Job, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Those trials' errors: of the parameters (cases, b, d) and named points (cases, b, k, 3)."""
    design, devices = job.design, devices_named(job.device)
    turn = LAPACK if _may_call_lapack(design, devices) else contextlib.nullcontext()
    with turn, jax.default_device(devices[0]):
        tile = min(job.tile(), _MOST_IN_TILE)
        numbers = np.arange(first, end + (first - end) % tile, dtype=np.uint64).reshape(-1, tile)
        cases = (_case(design, index) for index in range(design.size))
        calls = ((x, _key(design), own, design.estimator) for x in cases for own in numbers)
        found = in_turn(trials.samples, calls)
    parameters, points = (
        np.stack(parts, dtype=float).reshape(design.size, numbers.size, *parts[0].shape[1:])[
            :, : end - first
        ]
        for parts in zip(*found)
    )
    return parameters, points


def _case(design: Design, index: int) -> Case:
    case = design.case(index)
    return jax.tree.map(lambda a: np.asarray(a, design.dtype), case)._replace(exact=case.exact)


def _key(design: Design) -> np.ndarray:
    return np.array([design.seed >> 32, design.seed & 0xFFFFFFFF], np.uint32)


def _may_call_lapack(design: Design, devices: list[Any]) -> bool:
    own = [function.calls_library for function in design.estimator.functions if function]
    return (design.estimator.method == "umeyama" or any(own)) and devices[0].platform == "cpu"
