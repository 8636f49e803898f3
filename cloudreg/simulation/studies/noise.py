"""The errors of one system's points, as users state them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import ArrayLike

_LARGEST = 1e60  # its fourth power is summed


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise:
    """The errors of one system's points in a study: normal errors, which add up, and blunders.

    Leading axes make a sweep.

    Attributes:
        sigma: Standard deviations that broadcast against the points: (3,) for each axis, or (n, 1)
            for each point.
        cov: Covariances (..., n, 3, 3), or (3, 3) for all points.
        range_sigma: The standard deviation of a scanner's ranges. It broadcasts against (..., n).
        angle_sigma: The same for its horizontal and its vertical angles, in radians.
        scanner: The scanner's place (..., 3) in this system, with z up.
        blunders: Shape (...,). The chance of a blunder at each point.
        blunder_size: Shape (...,). The blunders' standard deviation on each axis.
    """

    sigma: ArrayLike = 0.0
    cov: ArrayLike | None = None
    range_sigma: ArrayLike = 0.0
    angle_sigma: ArrayLike = 0.0
    scanner: ArrayLike = (0.0, 0.0, 0.0)
    blunders: ArrayLike = 0.0
    blunder_size: ArrayLike = 0.0


def covariances(noise: Noise, points: np.ndarray, system: str) -> np.ndarray:
    """The covariances (..., n, 3, 3) of the normal errors at points (..., n, 3)."""
    sigma = deviations(f"the {system}'s sigma", noise.sigma)
    ranging, angles = (
        deviations(name, getattr(noise, name)) for name in ("range_sigma", "angle_sigma")
    )
    place = host_array("scanner", noise.scanner)
    if place.shape[-1:] != (3,) or not np.isfinite(place).all():
        raise CloudregError("scanner must be three finite coordinates")
    ray = points - place[..., None, :]
    reach, level = np.linalg.norm(ray, axis=-1), np.hypot(ray[..., 0], ray[..., 1])
    if np.any((reach == 0) & (ranging + angles > 0)):
        raise CloudregError("a point lies at the scanner, and so has no direction")
    along = ray / np.where(reach > 0, reach, 1)[..., None]
    azimuth = np.arctan2(ray[..., 1], ray[..., 0])
    across = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], -1)
    parts = (ranging, along), (angles * level, across), (angles * reach, np.cross(along, across))
    vectors = [size[..., None] * direction for size, direction in parts]
    total = sum(v[..., :, None] * v[..., None, :] for v in vectors)
    total = total + (sigma * np.ones(3))[..., None] ** 2 * np.eye(3)
    return total if noise.cov is None else total + _checked(f"the {system}'s cov", noise.cov)


def blunders(noise: Noise) -> np.ndarray:
    """The share of the points that have a blunder, and the blunders' size, as (..., 2)."""
    share, size = (deviations(name, getattr(noise, name)) for name in ("blunders", "blunder_size"))
    if np.any(share > 1):
        raise CloudregError(f"blunders is a share from 0 to 1; got {share.max():g}")
    if np.any(share > 0) and not np.any(size > 0):
        raise CloudregError("blunders need a blunder_size")
    return np.stack(np.broadcast_arrays(share, size), -1)


def deviations(name: str, value: Any) -> np.ndarray:
    array = host_array(name, value).astype(float)
    sound = (array >= 0) & (array < _LARGEST)
    if not sound.all():
        raise CloudregError(f"{name} must be finite and not negative; got {array[~sound][0]:g}")
    return array


def square_root(cov: np.ndarray) -> np.ndarray:
    """The symmetric root of a covariance. It is unique, so every machine draws the same noise."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.mT


def _checked(name: str, value: Any) -> np.ndarray:
    cov = host_array(name, value).astype(float)
    if cov.shape[-2:] != (3, 3) or not (np.abs(cov) < _LARGEST**2).all():
        raise CloudregError(f"{name} must hold finite 3x3 matrices; its shape is {cov.shape}")
    slack = 1e-10 * np.abs(cov).max((-2, -1), keepdims=True)
    if np.any(np.abs(cov - cov.mT) > slack) or np.any(np.linalg.eigvalsh(cov) < -slack[..., 0]):
        raise CloudregError(f"{name} is not symmetric and positive semi-definite")
    return (cov + cov.mT) / 2
