"""The least-squares system of many stations on their clouds, and its covariance.

A station's seven parameters are those of `Chart`. Each link adds the normal equations of its
point-to-plane distances, in both directions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial.transform import Rotation

from cloudreg.batch.device import in_float64
from cloudreg.registration.station.reading.thinning import cell_totals
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.survey.sharing import shared_sample
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity, stepped
from cloudreg_kernels.scans import icp

_BLOCK = 4.0  # voxels; errors within a cube of this side are not taken to be independent
_ROWS_AT_ONCE = 4096
_TUKEY, _MEDIAN_TO_SIGMA = 4.685, 1.4826  # for normal errors in one dimension
_LEAST_SIGMA = 1e-6  # voxels; exact copies have no residual at all

Poses = Mapping[int, Similarity]  # from each station into the fixed one


@dataclass(frozen=True, eq=False)
class Equations:
    """The source's distances from the target's planes, linearised at `pose`."""

    source: int
    target: int
    pose: Similarity
    normal: np.ndarray  # (7, 7)
    blocks: np.ndarray  # (b,) keys of cubes that all links have in common
    gradients: np.ndarray  # (b, 7) from the points in each


def observe(
    ends: tuple[int, int],
    pose: Similarity,
    ours: Surface,
    theirs: Surface,
    frame: Similarity,
    points: int,
) -> Equations:
    """The equations of one link in one direction, from at most so many `points` of our surface.

    `frame` takes our points into the frame in which the cubes of all links are cut.
    """
    sample, partners = shared_sample(pose, ours, theirs, points)

    def rows(start: int) -> np.ndarray:
        part = np.arange(start, min(start + _ROWS_AT_ONCE, len(sample)))
        padded = (some.padded(_ROWS_AT_ONCE) for some in (sample[part], theirs[partners[part]]))
        return np.column_stack(in_float64(icp.equations, pose, *padded))

    table = np.concatenate([rows(start) for start in range(0, max(len(sample), 1), _ROWS_AT_ONCE)])
    paired = np.flatnonzero(np.isfinite(table[:, 0]))
    if len(paired) == 0:
        return Equations(*ends, pose, np.zeros((7, 7)), np.empty(0, np.int64), np.empty((0, 7)))
    distances, jacobian = table[paired, 0], table[paired, 1:]
    # A point on an edge or in a hedge has a poor plane, and its roughness says so.
    roughness = np.hypot(sample.roughness[paired], theirs.roughness[partners[paired]])
    sigmas = np.hypot(roughness, _robust_sigma(roughness))
    sigmas *= _robust_sigma(distances / sigmas)
    weights = (np.maximum(1 - (distances / (_TUKEY * sigmas)) ** 2, 0) / sigmas) ** 2
    weighted = jacobian.T * weights
    blocks, gradients = cell_totals(
        frame.apply(sample.points[paired]), _BLOCK, weighted * distances
    )
    return Equations(*ends, pose, weighted @ jacobian, blocks, gradients.T)


def _robust_sigma(residuals: np.ndarray) -> float:
    return max(_MEDIAN_TO_SIGMA * float(np.median(np.abs(residuals))), _LEAST_SIGMA)


def solve(
    links: Sequence[Equations], poses: Poses, fixed: int, model: Model, iterations: int = 3
) -> Poses:
    """The poses that suit all links best. Each link is a quadratic about its own pose."""
    for _ in range(iterations):
        system = _System(links, poses, fixed, model)
        pulls = [
            link.gradients.sum(0) + link.normal @ step_between(link.pose, _relative(link, poses))
            for link in links
        ]
        steps = system.expand(-system.factors.solve(system.design.T @ np.concatenate(pulls)))
        poses = {node: stepped(pose, step) for (node, pose), step in zip(poses.items(), steps)}
    return poses


def covariances(
    links: Sequence[Equations], poses: Poses, fixed: int, model: Model
) -> dict[int, np.ndarray]:
    """Each station's 7x7 covariance, by the cluster-robust sandwich N^-1 (sum g g^T) N^-1.

    N^-1 alone would count each point as an independent measurement, though neighbours share
    their planes and links share their points. Here each cube of the site counts once.
    """
    system = _System(links, poses, fixed, model)
    cubes, cube = np.unique(np.concatenate([link.blocks for link in links]), return_inverse=True)
    gather = sparse.csr_array(
        (np.ones(len(cube)), (cube, np.arange(len(cube)))), (len(cubes), len(cube))
    )
    pulls = gather @ _diagonal([link.gradients for link in links]) @ system.design
    inverse = system.factors.solve(np.eye(system.design.shape[1]))
    left, right = system.expand(inverse), system.expand(inverse @ (pulls.T @ pulls))
    blocks = left @ right.mT
    return dict(zip(poses, (blocks + blocks.mT) / 2))


def _diagonal(blocks: Sequence[np.ndarray]) -> sparse.coo_array:
    return sparse.block_diag([sparse.coo_array(block) for block in blocks])


class _System:
    """The normal equations in the free parameters of all stations but the fixed one."""

    def __init__(self, links: Sequence[Equations], poses: Poses, fixed: int, model: Model) -> None:
        place = {node: index for index, node in enumerate(poses)}
        self._free = np.outer([node != fixed for node in poses], np.isin(range(7), model.free))
        columns = [place[node] for link in links for node in (link.source, link.target)]
        blocks = [block for link in links for block in _derivatives(link, poses)]
        starts, shape = np.arange(0, len(blocks) + 1, 2), (7 * len(links), 7 * len(poses))
        design = sparse.bsr_array((np.array(blocks), columns, starts), shape).tocsc()
        self.design = design[:, np.flatnonzero(self._free)]
        normal = self.design.T @ _diagonal([link.normal for link in links]) @ self.design
        # A trace of damping lets a refused link, which may be singular, have a covariance too.
        damping = sparse.diags_array(1e-12 * normal.diagonal() + 1e-9)
        self.factors: SuperLU = splu(sparse.csc_array(normal + damping))

    def expand(self, free: np.ndarray) -> np.ndarray:
        """Rows for the free parameters as (stations, 7, ...), with zeros for the others."""
        full = np.zeros((*self._free.shape, *free.shape[1:]))
        full[self._free] = free
        return full


def about(arm: np.ndarray) -> np.ndarray:
    """The 7x7 matrix that restates a step's shift as that of a point `arm` from its pivot."""
    change = np.eye(7)
    change[:3, 3:6], change[:3, 6] = np.cross(np.eye(3), arm).T, arm
    return change


def _derivatives(link: Equations, poses: Poses) -> tuple[np.ndarray, np.ndarray]:
    """The step of the link's pose by the steps of its source and of its target."""
    source, target = poses[link.source], poses[link.target]
    into_target = np.eye(7)
    into_target[:3, :3], into_target[3:6, 3:6] = target.rotation.T / target.scale, target.rotation.T
    return into_target, -into_target @ about(source.translation - target.translation)


def _relative(link: Equations, poses: Poses) -> Similarity:
    return poses[link.target].inverse() @ poses[link.source]


def step_between(start: Similarity, end: Similarity) -> np.ndarray:
    turn = Rotation.from_matrix(end.rotation @ start.rotation.T).as_rotvec()
    return np.r_[end.translation - start.translation, turn, np.log(end.scale / start.scale)]
