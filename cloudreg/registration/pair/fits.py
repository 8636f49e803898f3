"""Poses of one pair, each finished by ICP and measured against the clouds."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.alignment import FINE, ROUGH, align
from cloudreg.registration.pair.evidence import Constraint, pair_voxel
from cloudreg.registration.pair.poses import distance, distinct
from cloudreg.registration.station.samples import SAMPLES
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

_MOST_ROUNDS = 3  # of ICP
_AT_REST = 0.1  # voxels RMS that a round may move the pose
_HOPELESS = 0.1  # contradicting area for each unit that agrees; more ICP would be wasted
RANKING_SAMPLES, _RANKING_CONSTRAINT = 1024, 0.7  # square voxels
LEAST_OVERLAP = 240.0  # square voxels
_WEAK = 0.02  # share of the agreeing area that resists the weakest motion


@dataclass(frozen=True, eq=False)
class PairFit:
    """A pose of a pair, and the evidence on it.

    Areas are of both stations, in the survey's unit.
    """

    pose: Similarity  # from the source into the target
    rmse: float  # between the matched surfaces
    agreeing: float
    seen_through: float  # the area that lies in the other scanner's empty space
    doubled: float  # the area that lies just off a parallel surface
    constraint: Constraint
    voxel: float  # the pair's
    viewpoints: int  # how many of the two scanners' places are known
    iterations: int
    targets: int = 0  # how many match, and fix all that the clouds leave free
    by_targets: float = 0.0  # the log-odds against so many matching by chance

    @property
    def contradiction(self) -> float:
        return (self.seen_through + self.doubled) / self.agreeing if self.agreeing else np.inf

    @property
    def has_overlap(self) -> bool:
        """Whether enough agrees for ICP to measure the pose."""
        return self.agreeing >= LEAST_OVERLAP * self.voxel**2

    @property
    def loose_motions(self) -> np.ndarray:
        """The motions (m, 7) that the clouds do not resist."""
        if not self.has_overlap:
            return np.eye(7)[self.constraint.motions.any(0)]
        return self.constraint.motions[self.constraint.areas < limits.BY_NOISE * self.agreeing]

    @property
    def is_weak(self) -> bool:
        """Whether so few surfaces hold some motion that ICP may stop well short in it."""
        return bool(self.constraint.areas[0] < _WEAK * self.agreeing)


def fits(poses: Similarity, source: Station, target: Station, model: Model) -> list[PairFit]:
    """Finish and measure one or more poses, which must be right within about a voxel."""
    voxel, done = pair_voxel(source, target), list[PairFit]()
    for rounds in range(1, _MOST_ROUNDS + 1):
        better, rmse = align(poses, source, target, model, FINE)
        found = measured(better, rmse, source, target, model, rounds * FINE.steps)
        going = distance(better, poses, source.outline) > _AT_REST * voxel
        going &= [fit.contradiction < _HOPELESS and rounds < _MOST_ROUNDS for fit in found]
        done += compress(found, ~going)
        if not going.any():
            break
        poses = better[going]
        poses = poses[distinct(poses, source.outline, _AT_REST * voxel, len(going))]
    return done


def measured(
    poses: Similarity, rmse: np.ndarray, source: Station, target: Station, model: Model, steps: int
) -> list[PairFit]:
    """The poses as they are, with the evidence on them."""
    voxel = pair_voxel(source, target)
    slack = np.minimum(rmse, limits.MOST_SLACK * voxel)
    areas = evidence.measure(poses, slack, source, target, SAMPLES)
    constraints = evidence.constraint(areas.resistance, areas.moments, model)
    return [
        PairFit(
            pose=poses[i],
            rmse=float(rmse[i]),
            agreeing=float(areas.agreeing[i]),
            seen_through=float(areas.seen_through[i]),
            doubled=float(areas.doubled[i]),
            constraint=Constraint(*(part[i] for part in constraints)),
            voxel=voxel,
            viewpoints=source.has_viewpoint + target.has_viewpoint,
            iterations=steps,
        )
        for i in range(len(rmse))
    ]


def shortlist(
    poses: Similarity,
    source: Station,
    target: Station,
    model: Model,
    most: int,
    worst: float = np.inf,
) -> Similarity:
    """The best distinct poses after a short ICP on a few samples.

    Args:
        worst: The most contradiction and looseness that a pose may have over the best.
    """
    voxel, rigid = pair_voxel(source, target), replace(model, scales=False)
    poses, _ = align(poses, source, target, rigid, ROUGH)  # a wrong pose would shrink to a point
    poses = poses[distinct(poses, source.outline, voxel / 2, len(poses.scale))]
    if len(poses.scale) == 0:
        return poses
    slack = np.full(len(poses.scale), ROUGH.narrowest * voxel / 5)
    areas = evidence.measure(poses, slack, source, target, RANKING_SAMPLES)
    contradiction = (areas.seen_through + areas.doubled) / (areas.agreeing + 1e-9)
    weakest = evidence.constraint(areas.resistance, areas.moments, rigid).areas[:, 0]
    looseness = _RANKING_CONSTRAINT * voxel**2 / (weakest + 1e-9)
    costs = np.nan_to_num(contradiction + looseness, nan=np.inf)
    order = np.argsort(costs)[: np.count_nonzero(costs <= costs.min() + worst)]
    return poses[order[distinct(poses[order], source.outline, voxel, most)]]
