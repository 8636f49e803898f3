"""What the clouds themselves say about a pose. Each figure looks both ways."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from cloudreg.registration.station.planes import largest_corner, lie_on
from cloudreg.registration.station.station import FINE_VOXEL, Station
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.station.thinning import subsample
from cloudreg_kernels.models import Model
from cloudreg_kernels.transforms import Similarity

FEW, MANY = 768, 3072  # points: to rank many poses, and to judge one
_FINE_SAMPLE, _CORNER_SAMPLE = 6144, 256
_NEAR, _ON_PLANE, _PARALLEL = 1.5, 0.25, 0.9  # voxels, voxels, cosine
_GROSS = 0.3  # voxels; more than a scanner warps
_RESOLUTION = 0.01  # voxels; keeps rounding from counting in scans that have no noise


def support(poses: Similarity, source: Surface, target: Surface, points: int) -> np.ndarray:
    """The geometric mean of the eigenvalues of the agreeing normals' scatter, per point.

    It is 1/3 where everything agrees and faces every way. Ground on ground earns nothing.
    """
    shares = []
    for pose, ours, theirs in ((poses, source, target), (poses.inverse(), target, source)):
        sample = ours.sample(points)
        normals = sample.normals * _agreeing(pose, sample, theirs)[..., None]
        shares.append(np.cbrt(np.abs(np.linalg.det(normals.mT @ normals / len(sample)))))
    return np.mean(shares, axis=0)


def seen_through(poses: Similarity, source: Station, target: Station, points: int) -> np.ndarray:
    """The larger share of points that lie where the other scanner saw empty space, if known."""
    shares = [
        theirs.sight.sees_through(pose.apply(ours.coarse.sample(points).points)).mean(-1)
        for pose, ours, theirs in _both_ways(poses, source, target)
        if theirs.sight is not None
    ]
    return np.max([np.zeros(np.shape(poses.scale)), *shares], axis=0)


class Closeness(NamedTuple):
    """Shares of points. "Beyond" leaves out the three planes that any pose could have fitted."""

    doubled: float  # of those over the other's surface: off it by more than roughness explains
    doubled_beyond: float
    agreeing_beyond: float  # of all
    doubled_grossly: float  # like `doubled`, but far off


def closeness(pose: Similarity, source: Station, target: Station) -> Closeness:
    """A wrong pose can lay walls on walls, but seldom many to within the scans' roughness."""
    off, off_beyond, agreeing_beyond, far_off = [], [], [], []
    for way, ours, theirs in _both_ways(pose, source, target):
        coarse, fine = ours.coarse.sample(MANY), ours.fine.sample(_FINE_SAMPLE)
        agreeing = _agreeing(way, coarse, theirs.coarse)
        some = coarse[subsample(np.flatnonzero(agreeing), _CORNER_SAMPLE)]
        corner = largest_corner(some.points, some.normals)
        agreeing_beyond.append(agreeing & ~lie_on(corner, coarse.points, coarse.normals).any(0))

        index, gaps, heights = _partners(way, fine, theirs.fine, 1.0)
        over = (index >= 0) & ((gaps**2).sum(-1) - heights**2 < 2 * FINE_VOXEL**2)
        # Not at edges and on lone scan lines, which have poor planes, nor across a thin wall.
        over &= _cosines(way, fine, theirs.fine, index) > _PARALLEL
        noise = np.hypot(fine.roughness, theirs.fine.roughness[index])
        apart = heights > np.hypot(3 * noise, _RESOLUTION)
        off.append(apart[over])
        off_beyond.append(apart[over & ~lie_on(corner, fine.points, fine.normals).any(0)])
        far_off.append((apart & (heights > _GROSS))[over])
    flags = map(np.concatenate, (off, off_beyond, agreeing_beyond, far_off))
    return Closeness(*(float(flag.sum() / max(len(flag), 1)) for flag in flags))


def overlap(pose: Similarity, source: Surface, target: Surface, points: int) -> float:
    """The share of the source's occupied voxels that have target points within one voxel."""
    return float(
        np.mean(target.search.nearest(pose.apply(source.sample(points).points), 1, 1) >= 0)
    )


class Hold(NamedTuple):
    """The motions of the source, from the one that the shared surface resists least."""

    shares: np.ndarray  # (m,) of the agreeing surface that resists each
    motions: np.ndarray  # (m, 7) shift of `pivot`, turn and scale; each moves that surface by 1 RMS
    pivot: np.ndarray  # in the target's frame


def hold(pose: Similarity, source: Surface, target: Surface, model: Model) -> Hold:
    sample, free = source.sample(MANY), np.array(model.free)
    agreeing = sample[np.flatnonzero(_agreeing(pose, sample, target))]
    if len(agreeing) <= len(free):
        return Hold(np.zeros(len(free)), np.eye(7)[free], pose.translation)
    points, normals = pose.apply(agreeing.points), agreeing.normals @ pose.rotation.T
    arms = points - points.mean(0)
    rows = np.column_stack([normals, np.cross(arms, normals), (arms * normals).sum(1)])[:, free]
    # Each turn is measured by how far it moves the points, so that a long site is not called loose.
    movement = np.eye(7)
    movement[3:, 3:] *= 3 * np.mean(arms**2) + 1e-9
    movement[3:6, 3:6] -= arms.T @ arms / len(arms)
    shares, motions = eigh(rows.T @ rows / len(rows), movement[np.ix_(free, free)])
    return Hold(shares, motions.T @ np.eye(7)[free], points.mean(0))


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
    gaps = points - theirs.points.take(index, 0)
    return index, gaps, np.abs(np.einsum("...i,...i", gaps, theirs.normals.take(index, 0)))


def _agreeing(poses: Similarity, ours: Surface, theirs: Surface) -> np.ndarray:
    index, _, heights = _partners(poses, ours, theirs, _NEAR)
    parallel = _cosines(poses, ours, theirs, index) > _PARALLEL
    return (index >= 0) & (heights < _ON_PLANE) & parallel


def _cosines(poses: Similarity, ours: Surface, theirs: Surface, index: np.ndarray) -> np.ndarray:
    """Between partners' normals; negative only where both know which way they face."""
    turned = ours.normals @ poses.rotation.mT
    cosines = np.einsum("...i,...i", turned, theirs.normals.take(index, 0))
    return cosines if ours.sided and theirs.sided else np.abs(cosines)
