"""A run of consecutive trials, on the devices of one machine. It is what a worker is sent."""

import contextlib
from dataclasses import dataclass

import jax
import numpy as np

from cloudreg.batch.device import LAPACK, devices_named, in_float64
from cloudreg.simulation.studies.design import Design
from cloudreg_kernels.classical.methods import METHODS
from cloudreg_kernels.core.batching import Budget, tile_size
from cloudreg_kernels.montecarlo import trials
from cloudreg_kernels.montecarlo.tally import Gauge
from cloudreg_kernels.montecarlo.trials import Tally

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
        return tile_size(Budget(256 * bulk, _TILE_POINTS // bulk, _MOST_IN_TILE // bulk), width)

    def block(self) -> int:
        """The number of trials for one call: enough to be worth it, and done in about a second."""
        devices = devices_named(self.device)
        with jax.default_device(devices[0]):
            return self.tile() * len(devices) * max(_BLOCK_TILES // self.design.size, 1)


def run_block(job: Job, first: int, end: int) -> Tally:
    """Run the trials from `first` up to, but not including, `end`, for every case."""
    design, devices = job.design, devices_named(job.device)
    alone = design.estimator.method == "umeyama" and devices[0].platform == "cpu"
    devices = devices[:1] if alone else devices
    mesh = jax.sharding.Mesh(np.array(devices), ("trials",))
    edges = np.array(
        [first + (end - first) * i // len(devices) for i in range(len(devices) + 1)], np.uint64
    )
    key = np.array([design.seed >> 32, design.seed & 0xFFFFFFFF], np.uint32)

    def cases() -> list[Tally]:
        ranges = jax.device_put(
            np.c_[edges[:-1], edges[1:]], jax.NamedSharding(mesh, jax.P("trials"))
        )
        found = []
        for index, gauges in enumerate(job.gauges):
            case = jax.tree.map(lambda a: np.asarray(a, design.dtype), design.case(index))
            parts = trials.tally(case, gauges, key, ranges, design.estimator, job.tile(), mesh)
            found.append(jax.tree.map(lambda leaf: np.asarray(leaf).sum(0), parts))
        return found

    with LAPACK if alone else contextlib.nullcontext(), jax.default_device(devices[0]):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *in_float64(cases))
