"""Each job as a user would write it in vectorised NumPy."""

from types import ModuleType
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares.differential import mikhail_terms

_STEPS = 6


def svd_fit(source: Any, target: Any, weights: Any = None, xp: ModuleType = np) -> Similarity:
    """Umeyama's fit by SVD, for a batch (b, n, 3)."""
    if weights is None:
        source_mean, target_mean = source.mean(1), target.mean(1)
    else:
        share = (weights / weights.sum(1, keepdims=True))[:, None]
        source_mean, target_mean = (share @ source)[:, 0], (share @ target)[:, 0]
    x, y = source - source_mean[:, None], target - target_mean[:, None]
    weighted = x if weights is None else x * weights[..., None]
    u, values, vt = xp.linalg.svd(y.mT @ weighted)
    signs = xp.where(xp.arange(3) == 2, xp.sign(xp.linalg.det(u @ vt))[:, None], 1.0)
    rotation = (u * signs[:, None]) @ vt
    scale = (values * signs).sum(1) / xp.einsum("bij,bij->b", weighted, x)
    shift = target_mean - scale[:, None] * (rotation @ source_mean[..., None])[..., 0]
    return Similarity(scale, rotation, shift)


def ransac(source: np.ndarray, target: np.ndarray, threshold: float, draws: int) -> Similarity:
    rng, (batch, n, _) = np.random.default_rng(0), source.shape
    best = np.zeros((batch, n), bool)
    for _ in range(draws):
        sample = rng.choice(n, 3, replace=False)
        moved = svd_fit(source[:, sample], target[:, sample]).apply(source)
        agree = np.linalg.norm(moved - target, axis=2) < threshold
        best = np.where((agree.sum(1) > best.sum(1))[:, None], agree, best)
    return svd_fit(source, target, best + 1e-12)


def huber(source: np.ndarray, target: np.ndarray, width: float) -> Similarity:
    """The fit under Huber's loss, by iteratively reweighted least squares."""
    found = svd_fit(source, target)
    for _ in range(_STEPS):
        lengths = np.linalg.norm(found.apply(source) - target, axis=2)
        found = svd_fit(source, target, width / np.maximum(lengths, width))
    return found


def conformal(source: np.ndarray, target: np.ndarray) -> Conformal:
    """The conformal fit, by Gauss-Newton from the similarity."""
    start, centre = svd_fit(source, target), source.mean(1)
    t = Conformal(centre, 0 * centre, start.scale, start.rotation, target.mean(1))
    for _ in range(_STEPS):
        moved = t.apply(source)
        design = np.moveaxis(mikhail_terms(moved - t.translation[:, None]), 0, 1).reshape(
            len(source), 10, -1
        )
        step = np.linalg.solve(
            design @ design.mT, design @ (target - moved).reshape(len(source), -1, 1)
        )[..., 0]
        t = Conformal(
            centre,
            t.c + t.scale[:, None] * (step[:, None, 7:] @ t.rotation)[:, 0],
            t.scale * np.exp(step[:, 6]),
            Rotation.from_rotvec(step[:, 3:6]).as_matrix() @ t.rotation,
            t.translation + step[:, :3],
        )
    return t


def nearest(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distances, by SciPy's k-d tree on every core."""
    return cKDTree(points).query(queries, workers=-1)[0]


def normals(clouds: np.ndarray, k: int = 20) -> np.ndarray:
    near = np.stack([own[cKDTree(own).query(own, k, workers=-1)[1]] for own in clouds])
    near -= near.mean(2, keepdims=True)
    return np.linalg.eigh(near.mT @ near)[1][..., 0]


def icp(sources: np.ndarray, target: np.ndarray) -> Similarity:
    """Point-to-plane ICP of all the sources at once, on one k-d tree."""
    tree, across = cKDTree(target), normals(target[None], 10)[0]
    found = Similarity(np.ones(len(sources)), np.eye(3), np.zeros(3))
    for _ in range(_STEPS):
        rows = tree.query(moved := found.apply(sources), workers=-1)[1]
        design = np.concatenate([across[rows], np.cross(moved, across[rows])], -1)
        heights = np.sum((target[rows] - moved) * across[rows], -1, keepdims=True)
        step = np.linalg.solve(design.mT @ design, design.mT @ heights)[..., 0]
        found = Similarity(1.0, Rotation.from_rotvec(step[:, 3:]).as_matrix(), step[:, :3]) @ found
    return found


def study(points: np.ndarray, sigma: float, trials: int) -> np.ndarray:
    """The covariance of the seven parameters, from chunks that fit a cache."""
    rng, errors = np.random.default_rng(0), []
    points, chunk = points - points.mean(0), max(1, 65_536 // len(points))
    for first in range(0, trials, chunk):
        shape = (min(chunk, trials - first), *points.shape)
        target = points + sigma * rng.standard_normal(shape, points.dtype)
        t = svd_fit(np.broadcast_to(points, shape), target)
        turn = (t.rotation - t.rotation.mT)[:, [2, 0, 1], [1, 2, 0]] / 2
        errors.append(np.c_[t.translation, turn, t.scale - 1])
    return np.cov(np.concatenate(errors).T)
