"""What the clouds themselves say about a pose. Each figure looks both ways."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from cloudreg.scans.planes import largest_corner, lie_on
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


class Closeness(NamedTuple):
    """Shares of points. "Beyond" leaves out the three planes that any pose could have fitted."""

    doubled: float  # of those over the other's surface: off it by more than roughness explains
    doubled_beyond: float
    agreeing_beyond: float  # of all


def closeness(pose: Similarity, source: Station, target: Station) -> Closeness:
    """A wrong pose can lay walls on walls, but seldom many to within the scans' roughness."""
    off, off_beyond, agreeing_beyond = [], [], []
    for way, ours, theirs in _both_ways(pose, source, target):
        coarse, fine = ours.coarse.sample(_COARSE_SAMPLE), ours.fine.sample(_FINE_SAMPLE)
        agreeing = _agreeing(way, coarse, theirs.coarse)
        corner = largest_corner(coarse.points[agreeing], coarse.normals[agreeing])
        agreeing_beyond.append(agreeing & ~lie_on(corner, coarse.points, coarse.normals).any(0))

        index, gaps, heights = _partners(way, fine, theirs.fine, 1.0)
        over = (index >= 0) & ((gaps**2).sum(-1) - heights**2 < 2 * FINE_VOXEL**2)
        noise = np.hypot(fine.roughness, theirs.fine.roughness[index])
        apart = heights > np.hypot(3 * noise, _RESOLUTION)
        off.append(apart[over])
        off_beyond.append(apart[over & ~lie_on(corner, fine.points, fine.normals).any(0)])
    flags = map(np.concatenate, (off, off_beyond, agreeing_beyond))
    return Closeness(*(float(flag.sum() / max(len(flag), 1)) for flag in flags))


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
