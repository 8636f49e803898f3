"""One scan onto another, with no initial guess."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudreg.io import formats, open3d_bridge
from cloudreg.io.cloud import Cloud, joined
from cloudreg.scans import verdict
from cloudreg.scans.alignment import align_roughly
from cloudreg.scans.proposals import CANDIDATES, candidate_poses, distinct
from cloudreg.scans.station import prepare, shared_voxel
from cloudreg.scans.thinning import distinct_rows, subsample
from cloudreg_kernels.dtypes import host_array
from cloudreg_kernels.errors import CloudregError, check_choice
from cloudreg_kernels.models import MODELS
from cloudreg_kernels.transforms import Similarity

_FEWEST_POINTS = 100
_FARTHEST = 1e15


@dataclass(frozen=True, eq=False)
class Pair:
    transform: Similarity  # the best pose found, even if not accepted; NaN if there was none
    accepted: bool
    reason: str
    overlap: float  # the share of the source's surface that the target has too
    rmse: float  # of the matched points from the target's planes, in its units
    voxel: float  # the grid that was chosen for matching; ICP ends on one a quarter as wide
    iterations: int  # of that last ICP


def register_pair(source: Any, target: Any, *, model: str = "rigid") -> Pair:
    """Find the transform that puts `source` onto `target`, and say whether to trust it.

    Args:
        source, target: Paths, (n, 3) arrays, `Cloud`s or Open3D point clouds, in the same unit.
            Points that are not finite are left out.
        model: "rigid", "levelled" or "translation". The scale must be known.
    """
    check_choice("model", model, [name for name, kind in MODELS.items() if not kind.scales])
    clouds = [_points("source", source), _points("target", target)]
    voxel = shared_voxel(clouds)
    ours, theirs = (prepare(points, voxel) for points in clouds)

    poses = candidate_poses(ours, theirs, MODELS[model])
    if len(poses.scale) == 0:
        nowhere = Similarity(np.float64(np.nan), np.full((3, 3), np.nan), np.full(3, np.nan))
        return Pair(nowhere, False, "the scans have no shapes in common", 0.0, np.nan, voxel, 0)
    poses = align_roughly(poses, ours.coarse, theirs.coarse, MODELS[model])
    best = verdict.choose(distinct(poses, ours.coarse, CANDIDATES), ours, theirs, MODELS[model])

    found = theirs.from_file.inverse() @ best.alignment.pose @ ours.from_file
    return Pair(
        transform=Similarity(np.float64(1), found.rotation, found.translation),
        accepted=best.fault is None,
        reason=best.fault or "the surfaces agree, and no other pose fits as well",
        overlap=best.overlap,
        rmse=best.alignment.rmse * voxel,
        voxel=voxel,
        iterations=best.alignment.iterations,
    )


def _points(name: str, cloud: Any) -> np.ndarray:
    if isinstance(cloud, str | os.PathLike):
        name, cloud = os.fspath(cloud), formats.read(cloud)
    elif open3d_bridge.is_point_cloud(cloud):
        cloud = Cloud.from_open3d(cloud)
    points = host_array(name, cloud.points if isinstance(cloud, Cloud) else cloud)
    if points.ndim != 2 or points.shape[1] != 3:
        raise CloudregError(f"{name} must have shape (n, 3); got {points.shape}")
    points = joined([Cloud(points.astype(float, copy=False))]).points
    if np.abs(points).max(initial=0) > _FARTHEST:  # some writers mark a missing return so
        points = points[np.abs(points).max(1) <= _FARTHEST]
    count = len(distinct_rows(subsample(points, 1000 * _FEWEST_POINTS)))
    if count < _FEWEST_POINTS:
        raise CloudregError(
            f"{name}: has {count} distinct valid points, and registration needs {_FEWEST_POINTS}"
        )
    return points
