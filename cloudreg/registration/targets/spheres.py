"""From cubes that look curved to spheres that pass every test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.targets.cubes import CubeSample, Fitter, apart
from cloudreg_kernels.scans.targets.cells import CellShapes
from cloudreg_kernels.scans.targets.spheres import SphereFit, fit_spheres

REACH = 2.0  # radii about a centre, within which points are looked at
_MOST_TRIED = 2048
_ROUNDER_THAN_FLAT = 0.75  # a sphere's residual over a plane's, in a cube; a pipe's is about this
_CLEAN = 0.05  # points close round a sphere, for each that is on it
_ROUGH = Fitter(fit_spheres, points=256, on_a_cpu=32, on_a_gpu=512)
_FINE = Fitter(fit_spheres, points=4096, on_a_cpu=2, on_a_gpu=32)
FIRST_CALLS = [own.first_call((own.points,), (3,)) for own in (_ROUGH, _FINE)]


@dataclass(frozen=True, eq=False)
class Sphere:
    """A sphere with its radius left free."""

    centre: np.ndarray
    radius: float
    covariance: np.ndarray  # (4, 4), of the centre and the radius
    points: int
    quality: float


def likely_spheres(
    sample: CubeSample, shapes: CellShapes, radii: Sequence[float], noise: float
) -> np.ndarray:
    """The centres and radii (m, 4) that are worth a fit at full resolution."""
    sized = (shapes.radius > 0.6 * min(radii)) & (shapes.radius < 1.5 * max(radii))
    roundness = shapes.off_sphere / (shapes.off_plane + 1e-30)
    smooth = shapes.off_sphere < 1.5 * _most_noise(shapes.radius, noise)
    rows = np.flatnonzero(sized & smooth & (roundness < _ROUNDER_THAN_FLAT))
    rows = rows[np.argsort(roundness[rows])]
    rows = rows[apart(shapes.centre[rows], min(radii) / 4, _MOST_TRIED)]
    if not len(rows):
        return np.empty((0, 4))
    seeds = np.column_stack([shapes.centre[rows], shapes.radius[rows]])
    found = _fit(sample, seeds, np.zeros((len(rows), 3)), 1.4, _ROUGH)
    # A cube with few points keeps them all, so mixed pixels count for more here than they will.
    good = (found.on >= limits.FEWEST_ON_SPHERE) & (
        found.against < 2 * limits.MOST_OFF_TARGET * found.on
    )
    good &= found.out_of_round < 2 * limits.MOST_OUT_OF_ROUND * found.radius
    good &= np.abs(found.radius[:, None] / radii - 1).min(1) < 0.15
    rows = np.flatnonzero(good)[np.argsort(-found.on[good])]
    rows = rows[apart(found.centre[rows], min(radii), len(rows))]
    return np.column_stack([found.centre[rows], found.radius[rows]])


def spheres_at(
    sample: CubeSample, likely: np.ndarray, beams: np.ndarray, radii: Sequence[float], noise: float
) -> list[Sphere]:
    """Fit the likely spheres, and keep those that are whole, smooth and of one of these radii.

    Args:
        beams: The direction of each from the scanner, or zeros if its place is not known.
        noise: That of the scan's flat surfaces.
    """
    if not len(likely):
        return []
    found = _fit(sample, likely, beams, REACH, _FINE)
    covariances = np.linalg.pinv(found.normal_matrix) * found.noise[:, None, None] ** 2
    sigmas = np.sqrt(np.abs(covariances[:, 3, 3]))
    size_error = np.abs(found.radius[:, None] - radii).min(1)
    # A noisy scan has a wide beam, whose mixed returns thicken a sphere. That is allowed for only
    # where nothing else could be meant.
    is_plain = (found.against < _CLEAN * found.on) & (sigmas < found.noise / 4)
    bias = np.maximum(limits.RADIUS_BIAS * found.radius, found.noise * is_plain)
    roughness = np.maximum(found.noise / (limits.SMOOTH_SPHERE * found.radius), 1)
    good = (
        (found.on >= limits.FEWEST_ON_SPHERE * roughness**2)
        & (found.against * roughness < limits.MOST_OFF_TARGET * found.on)
        & (found.noise < _most_noise(found.radius, noise))
        & (found.out_of_round < limits.MOST_OUT_OF_ROUND * found.radius)
        & (sigmas < limits.LOOSEST_RADIUS * found.radius)
        & (size_error < limits.SAME_TARGET * sigmas + bias)
        & (np.linalg.norm(found.facing, axis=1) < limits.SMALLEST_CAP)
        & (np.einsum("ij,ij->i", found.facing, beams) <= 0)  # not the inside of a bowl
    )
    quality = found.on / (found.on + found.against + 1e-9)
    return [
        Sphere(found.centre[k], found.radius[k], covariances[k], int(found.on[k]), quality[k])
        for k in np.flatnonzero(good)
    ]


def _most_noise(radius: np.ndarray, noise: float) -> np.ndarray:
    smoothest, roughest = limits.SPHERE_NOISE
    return np.clip(limits.ROUGHEST_FLAT * noise, smoothest * radius, roughest * radius)


def _fit(
    sample: CubeSample, starts: np.ndarray, beams: np.ndarray, reach: float, fitter: Fitter
) -> SphereFit:
    """The fits from these centres and radii (m, 4), in the sample's own coordinates."""
    centres, radii = starts[:, :3], starts[:, 3]
    patches = sample.patches(centres, radii, reach, fitter.points)
    found = fitter(patches.points, patches.weights, beams)
    return found._replace(
        centre=np.nan_to_num(centres + found.centre * radii[:, None]),
        normal_matrix=np.nan_to_num(found.normal_matrix),
        **{name: getattr(found, name) * radii for name in ("radius", "noise", "out_of_round")},
    )
