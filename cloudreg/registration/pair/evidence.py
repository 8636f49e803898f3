"""What the clouds say of poses between two stations, as areas of surface."""

from typing import NamedTuple

import numpy as np

from cloudreg.batch.device import in_float64
from cloudreg.registration import limits
from cloudreg.registration.pair.poses import in_batches
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans import evidence
from cloudreg_kernels.scans.evidence import Areas, Tolerances

_OVERLAP_SAMPLES = 2048


def pair_voxel(source: Station, target: Station) -> float:
    """The length that a pair's tolerances follow: the voxel of the smaller station."""
    return min(source.voxel, target.voxel)


def measure(
    poses: Similarity, slack: np.ndarray, source: Station, target: Station, samples: int
) -> Areas:
    """The areas under each pose, with turns and scale measured at a radius of 1.

    Args:
        slack: For each pose, a standard deviation for what the scans' noise does not explain.
    """
    voxel, radius = pair_voxel(source, target), np.float32(target.radius)
    lengths = [limits.LEAST_SLACK, limits.CLEARANCE, 1]

    def some(poses: Similarity, wanted: np.int32, slack: np.ndarray) -> Areas:
        within = Tolerances(
            np.float32(limits.AGREEMENT), slack, *(np.float32(x * voxel) for x in lengths)
        )
        sides = source.side, target.side
        return in_float64(evidence.measure, poses, wanted, *sides, within, radius, samples)

    areas = in_batches(some, poses, slack)
    motion, place = np.repeat([1, radius], [3, 4]), np.repeat([radius, 1], [3, 1])
    return areas._replace(
        resistance=areas.resistance * np.outer(motion, motion),
        moments=areas.moments * np.outer(place, place),
    )


class Constraint(NamedTuple):
    """How firmly the agreeing surface resists each motion of the source, the weakest first."""

    areas: np.ndarray  # (..., m) of the surface that resists each
    motions: np.ndarray  # (..., m, 7) shift, turn and scale about the target's origin
    middle: np.ndarray  # (..., 3) of the agreeing surface


def constraint(resistance: np.ndarray, moments: np.ndarray, model: Model) -> Constraint:
    """The principal motions of the source, and the area of agreeing surface that resists each.

    Each motion moves that surface by 1 RMS, so that a long site is not called loose.
    """
    moments = moments / (moments[..., 3:, 3:] + 1e-9) + 1e-6 * np.eye(4)
    # A motion moves the point x by v + w x x + k x, which is linear in (x, 1).
    moves = np.zeros((7, 3, 4))
    moves[:3, :, 3], moves[6, :, :3] = np.eye(3), np.eye(3)
    moves[3:6, :, :3] = np.cross(np.eye(3)[:, None], np.eye(3)).mT
    free = list(model.free)
    movement = np.tensordot(moments, np.einsum("aij,bik->jkab", moves[free], moves[free]), 2)
    sizes, axes = np.linalg.eigh(movement)
    unit = axes / np.sqrt(np.maximum(sizes, 1e-9))[..., None, :]
    resisting, motions = np.linalg.eigh(unit.mT @ resistance[..., free, :][..., free] @ unit)
    return Constraint(
        np.maximum(resisting, 0), (unit @ motions).mT @ np.eye(7)[free], moments[..., 3, :3]
    )


def overlap(pose: Similarity, source: Station, target: Station) -> float:
    """The share of the source's surface that has points of the target within the survey's voxel."""
    points = pose.apply(source.sampled.points[:_OVERLAP_SAMPLES])
    near = target.surface.search.nearest(points, 1, 1.0)[:, 0] >= 0
    return float(np.average(near, weights=source.surfaces.value.areas[:_OVERLAP_SAMPLES]))
