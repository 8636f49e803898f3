"""A terrestrial laser scanner."""

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io.cloud import Cloud, move
from cloudreg.simulation.sites.site import Checkerboard, Site, first_hits

RANGE_NOISE = 0.002  # metres
_INTENSITY_NOISE = 0.01
_LOWEST, _REACH = -60.0, 60.0  # degrees of elevation; metres


def set_up(x: float, y: float, rng: np.random.Generator) -> np.ndarray:
    """A tripod's 4x4 pose: any heading, and levelled by eye."""
    pose = np.eye(4)
    angles = [*rng.normal(0, 0.3, 2), rng.uniform(0, 360)]
    pose[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    pose[:3, 3] = x, y, rng.uniform(1.4, 1.9)
    return pose


def scan(site: Site, pose: np.ndarray, rng: np.random.Generator, step: float = 0.3) -> np.ndarray:
    """Points in the scanner's frame. Beams `step` degrees apart thin out with range."""
    return _measured(site, pose, rng, step)[0]


def scan_with_intensity(
    site: Site, pose: np.ndarray, rng: np.random.Generator, step: float = 0.3
) -> Cloud:
    """The same, with intensities from 0 to 1. All but the checkerboards is grey."""
    points, exact = _measured(site, pose, rng, step)
    places = move(pose, exact)
    shades = sum(solid.shades(places) for solid in site if isinstance(solid, Checkerboard))
    return Cloud(points, intensity=rng.normal(0.5, _INTENSITY_NOISE, len(points)) + shades)


def sweep(site: Site, pose: np.ndarray, rng: np.random.Generator, noise: float) -> np.ndarray:
    """One turn of a lidar with 16 beams, 2° apart, and that `noise` in its ranges."""
    return _measured(site, pose, rng, 0.2, np.arange(-15, 16, 2), noise)[0]


def _measured(
    site: Site,
    pose: np.ndarray,
    rng: np.random.Generator,
    step: float,
    lines: np.ndarray | None = None,
    noise: float = RANGE_NOISE,
) -> tuple[np.ndarray, np.ndarray]:
    """The points with noise, and without."""
    lines = np.arange(_LOWEST, 90, step) if lines is None else lines
    azimuth, elevation = np.radians(
        np.meshgrid(np.arange(0, 360, step), lines, indexing="ij")
    ).reshape(2, -1)
    level = np.cos(elevation)
    rays = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=1)
    ranges = first_hits(site, pose[:3, 3], rays @ pose[:3, :3].T, _REACH)
    returned = ranges < _REACH
    rays, ranges = rays[returned], ranges[returned, None]
    return rays * rng.normal(ranges, noise), rays * ranges
