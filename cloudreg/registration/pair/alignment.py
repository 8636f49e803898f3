"""ICP for many poses of one pair."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.registration.pair.evidence import pair_voxel
from cloudreg.registration.pair.poses import in_batches, nearest_in_model
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans import alignment


class Stage(NamedTuple):
    samples: int  # of each station
    widest: float  # the loss's width at the first step, in voxels
    narrowest: float  # and at the last, unless the scans are noisier than that
    steps: int


ROUGH = Stage(samples=256, widest=3.0, narrowest=0.7, steps=5)
FINE = Stage(samples=2048, widest=1.0, narrowest=0.08, steps=7)


def align(
    poses: Similarity, source: Station, target: Station, model: Model, stage: Stage
) -> tuple[Similarity, np.ndarray]:
    """The improved poses, and the RMS distance that each leaves between the matched surfaces."""
    factor = (stage.narrowest / stage.widest) ** (1 / (stage.steps - 1))
    widest = np.float32(stage.widest * pair_voxel(source, target))
    schedule = alignment.Schedule(widest, np.float32(factor), np.int32(stage.steps))
    free, radius = np.float32(np.isin(range(7), model.free)), np.float32(target.radius)
    pair = source.side, target.side, schedule, free, radius, stage.samples
    poses, rms = in_batches(lambda *some: in_float64(alignment.align, *some, *pair), poses)
    return nearest_in_model(replace(model, scales=True), poses), rms
