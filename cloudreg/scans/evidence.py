"""What the clouds themselves say about a pose. Each figure looks both ways."""

import numpy as np
from scipy.linalg import eigh

from cloudreg.scans.station import FINE_VOXEL, Station
from cloudreg.scans.surface import Surface
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

_COARSE_SAMPLE, _FINE_SAMPLE = 2500, 20_000
_NEAR, _ON_PLANE, _PARALLEL = 1.5, 0.25, 0.9  # voxels, voxels, cosine
_RESOLUTION = 0.01  # voxels; keeps rounding from counting in scans that have no noise


def support(poses: Similarity, source: Station, target: Station) -> np.ndarray:
    """The geometric mean of the eigenvalues of the agreeing normals' scatter, per point.

    It is 1/3 where everything agrees and faces every way. Ground on ground earns nothing.
    """
    shares = []
    for pose, ours, theirs in _both_ways(poses, source, target):
        sample = ours.coarse.sample(_COARSE_SAMPLE)
        normals = sample.normals * _agreeing(pose, sample, theirs.coarse)[..., None]
        shares.append(np.cbrt(np.abs(np.linalg.det(normals.mT @ normals / len(sample)))))
    return np.mean(shares, axis=0)


def seen_through(poses: Similarity, source: Station, target: Station) -> np.ndarray:
    """The larger share of points that lie where the other scanner saw empty space, if known."""
    shares = [
        theirs.sight.sees_through(pose.apply(ours.coarse.sample(_COARSE_SAMPLE).points)).mean(-1)
        for pose, ours, theirs in _both_ways(poses, source, target)
        if theirs.sight is not None
    ]
    return np.max([np.zeros(np.shape(poses.scale)), *shares], axis=0)


def doubled(pose: Similarity, source: Station, target: Station) -> float:
    """Of the points that lie over the other's surface, the share clearly off it: double walls.

    A wrong pose can lay walls on walls, but seldom to within the roughness of the scans.
    """
    off = []
    for way, ours, theirs in _both_ways(pose, source, target):
        sample = ours.fine.sample(_FINE_SAMPLE)
        index, gaps, heights = _partners(way, sample, theirs.fine, 1.0)
        over = (index >= 0) & ((gaps**2).sum(-1) - heights**2 < 2 * FINE_VOXEL**2)
        noise = np.hypot(sample.roughness, theirs.fine.roughness[index])
        off.append((heights > np.hypot(3 * noise, _RESOLUTION))[over])
    counted = np.concatenate(off)
    return float(counted.mean()) if len(counted) else 1.0


def overlap(pose: Similarity, source: Station, target: Station) -> float:
    """The share of the source's occupied voxels that have target points within one voxel."""
    return float(np.mean(_partners(pose, source.coarse, target.coarse, 1.0)[0] >= 0))


def weakest_hold(pose: Similarity, source: Station, target: Station, model: Model) -> float:
    """The share of the agreeing surface that resists the motion which it resists least."""
    agreeing = _agreeing(pose, source.coarse, target.coarse)
    if agreeing.sum() <= len(model.free):
        return 0.0
    points = pose.apply(source.coarse.points[agreeing])
    normals = source.coarse.normals[agreeing] @ pose.rotation.T
    arms = points - points.mean(0)
    turning = np.cross(arms, normals)
    # Each turn is measured by how far it moves the points, so that a long site is not called loose.
    motion = np.eye(6)
    motion[3:, 3:] = np.mean(arms**2) * 3 * np.eye(3) - arms.T @ arms / len(arms)
    rows, free = np.hstack([normals, turning])[:, model.free], np.ix_(model.free, model.free)
    return float(eigh(rows.T @ rows / len(rows), motion[free] + 1e-9 * np.eye(rows.shape[1]))[0][0])


def _both_ways(
    poses: Similarity, source: Station, target: Station
) -> list[tuple[Similarity, Station, Station]]:
    return [(poses, source, target), (poses.inverse(), target, source)]


def _partners(
    poses: Similarity, ours: Surface, theirs: Surface, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each moved point's nearest neighbour, the vector from it, and the height over its plane."""
    points = poses.apply(ours.points)
    index = theirs.search.nearest(points, 1, radius)[..., 0]
    gaps = points - theirs.points[index]
    return index, gaps, np.abs((gaps * theirs.normals[index]).sum(-1))


def _agreeing(poses: Similarity, ours: Surface, theirs: Surface) -> np.ndarray:
    index, _, heights = _partners(poses, ours, theirs, _NEAR)
    cosines = ((ours.normals @ poses.rotation.mT) * theirs.normals[index]).sum(-1)
    return (index >= 0) & (heights < _ON_PLANE) & (np.abs(cosines) > _PARALLEL)
