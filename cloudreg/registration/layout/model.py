"""What it is worth that two scans agree or contradict each other, in natural log-likelihood.

The measure is against "these scans share nothing". `python -m benchmarks calibration` fits the
first four parameters, and shows what the others do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cloudreg.registration import limits
from cloudreg.registration.pair.evidence import constraint
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.station.patches import Patches
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model

NEGLIGIBLE = 14.0  # under the best score: one in a million
_FULL = 4  # agreeing samples with which a patch counts in full
_CROSSING, _FINEST = 0.5, 0.01  # voxels RMS: between surfaces that merely cross, and a scanner's


class Support(NamedTuple):
    """What speaks for a pose, in patches of both stations."""

    fit: PairFit
    telling: float  # agree, off the three largest planes, which some pose fits between any two sites
    detail: float  # agree, on no large plane
    inexact: float  # agree, but not within the noise
    held: float  # resist the weakest motion

    @property
    def sharpness(self) -> float:
        """How much closer the surfaces lie than by chance, as a logarithm."""
        return float(np.log(_CROSSING / max(self.fit.rmse / self.fit.voxel, _FINEST)))


@dataclass(frozen=True)
class Parameters:
    apart: float = 12.4  # the log-odds against the best of a search's poses being right, unseen
    agreeing: float = 1.0  # for the root of the telling patches: neighbours are not independent
    sharp: float = 0.82  # the same, for each unit of sharpness
    inexact: float = 1.3  # against a sharp fit. A like place is alike to centimetres only.
    hold: float = 20.0  # the most that each patch which resists the weakest motion can earn
    most: float = 14.0  # the log-odds against a place that is just like this one, and is not seen
    moved: float = 3.5  # -log of the chance that a thing was moved
    rebuilt: float = 5.8  # the same for a wall, or for what is high
    excused: float = 0.1  # of that cost, for each patch of detail that has stayed
    walk: float = 2.5  # for two stations that follow one another by name and share surface
    told: float = 14.0  # for a pose or a neighbour that was given, and at most for targets

    @property
    def joined(self) -> float:
        """An edit's join is of this very pair, and must outweigh what is merely given."""
        return 2 * self.told

    def agreement(self, support: Support) -> float:
        telling, inexact = np.sqrt([support.telling, support.inexact])
        sharp = self.sharp * telling - self.inexact * inexact
        return float(self.agreeing * telling + support.sharpness * sharp)

    def credit(self, support: Support, cost: float, told: float) -> float:
        """What a pose earns as a link.

        Args:
            cost: Of what it contradicts. The more detail there is, the more of it has moved.
        """
        earned = min(max(self.agreement(support), 0), self.apart + self.most) + told
        earned = min(earned, self.hold * support.held)
        if support.fit.targets:
            earned = max(earned, self.apart) + min(support.fit.by_targets, self.told)
        return earned + min(self.excused * support.detail, 0.8 * cost) * (earned > self.apart)

    def cost(self, patches: Patches, rows: np.ndarray) -> float:
        """That of a station's contradicted patches. Those of one thing pay as the root of their number."""
        each = np.where(patches.is_fixed[rows], self.rebuilt, self.moved) * patches.firmness[rows]
        return float(np.sqrt(np.bincount(patches.things[rows], each**2)).sum())


def contradicted(votes: np.ndarray) -> np.ndarray:
    """Which patches are, given their `votes`. One sample may be a stray."""
    agreeing, _, against = votes
    return (against > 1) & (2 * against > agreeing)


def support(fit: PairFit, votes: Sequence[np.ndarray], ends: Sequence[Station], motions: Model) -> Support:
    """That of a fit, from the votes of its source and its target."""
    telling, detail, rows = 0.0, 0.0, []
    for (agreeing, _, against), station in zip(votes, ends):
        patches = station.patches
        weights = np.minimum(agreeing / _FULL, 1) * (against == 0) * (4 * agreeing >= patches.sizes)
        loose, *planes = np.bincount(patches.planes + 1, weights)
        telling, detail = telling + loose + sum(sorted(planes)[:-3]), detail + loose
        rows.append(np.c_[patches.middles, patches.normals, np.sqrt(weights)][weights > 0])
    rows[0][:, :3], rows[0][:, 3:6] = fit.pose.apply(rows[0][:, :3]), rows[0][:, 3:6] @ fit.pose.rotation.T
    points, normals, roots = np.split(np.vstack(rows), [3, 6], axis=1)
    pulls = roots * np.c_[normals, np.cross(points, normals), np.sum(points * normals, 1)]
    places, count = roots * np.c_[points, np.ones(len(points))], np.sum(roots**2)
    own = constraint(pulls.T @ pulls, places.T @ places, motions)
    samples, inexact = sum(votes_[:2].sum(1) for votes_ in votes)
    if not fit.targets:  # so that the adjustment leaves the same motions free
        fit = replace(fit, constraint=own._replace(areas=own.areas * fit.agreeing / max(count, 1)))
    held = max(own.areas[0] - limits.BY_NOISE * count, 0)
    return Support(fit, telling, detail, len(points) * inexact / max(samples, 1), held)
