"""The differential similarity, on the host: what a small step does to points, and taking one."""

import numpy as np

from cloudreg_kernels.core import transforms
from cloudreg_kernels.core.models import Model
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
