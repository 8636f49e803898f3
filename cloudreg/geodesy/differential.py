"""The differential similarity, on the host: what a small step does to points, and taking one."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg_kernels.core import transforms
from cloudreg_kernels.core.models import MODELS, Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares.differential import mikhail_terms


def design(offsets: np.ndarray, model: Model) -> np.ndarray:
    """The design matrix (..., 3, free parameters) for points (..., 3) relative to the pivot."""
    return np.moveaxis(mikhail_terms(offsets)[list(model.free)], 0, -1)


def stepped(transform: Similarity, step: np.ndarray, model: Model) -> Similarity:
    """The transform after a step (..., free parameters) that holds only the model's parameters."""
    full = np.zeros((*step.shape[:-1], 7))
    full[..., list(model.free)] = step
    full[..., 6] = np.clip(full[..., 6], -50, 50)  # a wild trial step must not overflow
    return transforms.stepped(transform, full)


def step_between(start: Similarity, end: Similarity) -> np.ndarray:
    """The step (..., 7) that takes one transform to the other."""
    turns = end.rotation @ start.rotation.mT
    turn = Rotation.from_matrix(turns).as_rotvec() if turns.size else turns[..., 0]
    scale = np.log(end.scale / start.scale)[..., None]
    return np.concatenate([end.translation - start.translation, turn, scale], -1)


def about(arm: np.ndarray) -> np.ndarray:
    """The matrix (..., 7, 7) that gives a step the shift of a point `arm` from its pivot."""
    change = np.tile(np.eye(7), (*arm.shape[:-1], 1, 1))
    change[..., :3, :] = design(arm, MODELS["similarity"])
    return change


def relative(source: Similarity, target: Similarity) -> tuple[np.ndarray, np.ndarray]:
    """The step (..., 7, 7) of `target.inverse() @ source`, by the steps of each of the two."""
    back = target.rotation.mT
    into_target = np.tile(np.eye(7), (*back.shape[:-2], 1, 1))
    into_target[..., :3, :3] = back / np.asarray(target.scale)[..., None, None]
    into_target[..., 3:6, 3:6] = back
    return into_target, -into_target @ about(source.translation - target.translation)


def concatenated(batches: Iterable[Similarity]) -> Similarity:
    return Similarity(*map(np.concatenate, zip(*(vars(batch).values() for batch in batches))))


def about_origin(
    centred: Similarity, source_mean: np.ndarray, target_mean: np.ndarray
) -> Similarity:
    """The transform between the sets themselves, from that between the centred ones."""
    shift = target_mean + centred.apply(-source_mean[..., None, :])[..., 0, :]
    return Similarity(centred.scale, centred.rotation, shift)


def expanded(covariance: np.ndarray, model: Model) -> np.ndarray:
    """A covariance of the free parameters as 7x7 or 10x10, with zero rows for the fixed ones."""
    pick = np.eye(10 if model.bends else 7)[list(model.free)]
    return pick.T @ covariance @ pick


def fixes_all(rows: np.ndarray, model: Model) -> bool:
    """Whether rows of `design` fix every parameter, beyond rounding."""
    free = np.array(model.free)
    if len(rows) < len(free):
        return False
    radius = np.abs(rows[:, free >= 3]).max(initial=0) or 1
    values = np.linalg.svd(rows / radius ** ((free >= 3) * 1 + (free >= 7)), compute_uv=False)
    return bool(values[-1] > 1e-6 * values[0])
