"""Sightings weighed as a scanner measures them: a range and two angles.

Near the scanner its angles are far better than its ranges, and only such weights let them tell the
errors of its axes. Each variance is a part of the given one, plus one for ranges, plus one for
angles. The three are found by restricted maximum likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cloudreg.geodesy.network.analysis.statistics import Statistics, statistics
from cloudreg.geodesy.network.observations import Observations
from cloudreg.geodesy.network.system import solved

_LEAST_REDUNDANCY, _ROUNDS = 30, 5
_LEAST_GIVEN = 1e-4  # of the variance that the sightings show, so that no weight is without bound


class Beams(NamedTuple):
    axes: np.ndarray  # (m, 3, 3): along each beam, sideways and upwards
    parts: np.ndarray  # (m, 3, 3): the variance along each of those, for a unit of each component

    @classmethod
    def of(cls, seen: Observations, rays: np.ndarray) -> "Beams":
        x, y, z = rays.T
        azimuth, elevation = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        sideways = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * x], 1)
        ahead = np.cos(elevation)[:, None] * np.cross(sideways, [0, 0, 1])
        ahead[:, 2] = np.sin(elevation)
        axes, parts = (
            np.stack([ahead, sideways, np.cross(ahead, sideways)], 1),
            np.zeros((len(x), 3, 3)),
        )
        parts[..., 0] = np.einsum("mij,mj->mi", axes**2, seen.sigmas**2) if seen.stated else 1
        parts[:, 0, 1], parts[:, 1, 2], parts[:, 2, 2] = 1, x * x + y * y, x * x + y * y + z * z
        return cls(axes, parts)

    def relative_sigmas(self, components: np.ndarray) -> np.ndarray:
        """Those (m, 3) of the coordinates, with a mean square of 1."""
        variances = np.einsum("mij,mi->mj", self.axes**2, self.parts @ components)
        return np.sqrt(variances / variances.mean())


def along_beams(found: Statistics, pivots: np.ndarray) -> tuple[Statistics, np.ndarray]:
    """The network solved again with such weights, and the components.

    Each scanner is at its station's origin.
    """
    if found.overall.redundancy < _LEAST_REDUNDANCY or found.overall.squares <= found.rounding:
        return found, np.eye(3)[0]
    seen = found.system.seen
    axes, parts = Beams.of(seen, seen.points + pivots[seen.station])
    better = np.array([found.overall.sigma0**2, 0, 0])
    least = _LEAST_GIVEN * better
    for _ in range(_ROUNDS):
        variances = parts @ (components := better)
        weighed = replace(seen, sigmas=np.sqrt(variances), stated=True)
        found = statistics(solved(replace(found.system, seen=weighed, axes=axes))[0])
        # A squared residual is expected to be its redundancy number times its variance.
        roots = np.sqrt(np.nan_to_num(found.quality.redundancy[: len(axes)]).clip(1e-6))
        design = (parts * (roots / variances)[..., None]).reshape(-1, 3)
        squares, sizes = found.system.equations[0] ** 2, np.linalg.norm(design, axis=0)
        better = nnls(design / sizes, (squares / roots / variances).ravel())[0] / sizes + least
    return found, components
