"""What it is worth that two scans agree or contradict each other, in natural log-likelihood.

The measure is against "these scans share nothing". `python -m benchmarks calibration` fits the
first four parameters. The others were set on the `buildings` and `draws` benchmarks.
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
FULL = 4  # agreeing samples with which a patch counts in full
_STEEPER = 1.5  # how much more each unit of log-odds counts, once a fit is surely no chance
_REPEATED = 0.7  # what agrees under m poses counts m to the minus this
# With more patches of detail than this, an inexact fit is that of a sensor that warps: up to this
# share of the samples.
_PLENTY, _WARPED = 100.0, 0.24
# Inexact patches that a square voxel is worth where it lies just off a parallel surface, beyond a
# stray sample. Things move in one place, but they seldom move by a hair.
_SHIFTED, _STRAY = 20.0, 3.0
_CROSSING, _FINEST = 0.5, 0.03  # voxels RMS: between surfaces that merely cross, and a scanner's


class Support(NamedTuple):
    """What speaks for a pose, in patches of both stations."""

    fit: PairFit
    telling: float  # agree, off three planes: some pose fits those between any two sites
    detail: float  # agree, on no large plane
    inexact: float  # agree, but not within the noise
    held: float  # resist the weakest motion
    quarters: np.ndarray  # how far each patch of the source and then of the target is telling
    unique: float = 1.0  # the share of the pair's best agreement that its other poses lack
    rare: float = 0.0  # are telling, and agree under no pose of the survey that must be false

    @property
    def rarity(self) -> float:
        """The share of its telling patches that is rare."""
        return self.rare * FULL / max(int(self.quarters.sum()), 1)

    @property
    def sharpness(self) -> float:
        """How much closer the surfaces lie than by chance, as a logarithm."""
        return float(np.log(_CROSSING / max(self.fit.rmse / self.fit.voxel, _FINEST)))


@dataclass(frozen=True)
class Parameters:
    apart: float = 12.6  # the log-odds against the best of a search's poses being right, unseen
    agreeing: float = 0.85  # for the root of the telling patches: neighbours are not independent
    sharp: float = 0.93  # the same, for each unit of sharpness
    inexact: float = 0.7  # against a sharp fit. A like place is alike to centimetres only.
    hold: float = 40.0  # the most that each patch which resists the weakest motion can earn
    most: float = 32.0  # that a link earns beyond `apart`: a like place would agree as well
    moved: float = 3.5  # -log of the chance that a thing was moved
    rebuilt: float = 5.8  # the same for a wall, or for what is high
    busy: float = 12.0  # a station's cost at which any more counts half: much is going on there
    usual: float = 0.18  # the cost that is usual in one place, for each patch of detail that agrees
    unlike: float = 2.5  # times the cost beyond that, which a link loses of its credit
    rare: float = 1.6  # against a like place, for the root of the patches that no false pose has
    differs: float = 6.5  # for a like place, times the cost beyond what is usual
    whole: float = 3.5  # against a like place that was not scanned, if no number is missing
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

    def fits(self, support: Support) -> bool:
        """Whether more agrees than would by chance, whatever other poses there are."""
        return self.agreement(support._replace(telling=support.quarters.sum() / FULL)) > self.apart

    def by_rarity(self, links: Sequence[Support], missing: float, cost: float = 0.0) -> float:
        """The log-odds against links being to a like place that the data do not show.

        Args:
            missing: The share of the walk that is, where what repeats may well repeat once more.
            cost: For each link.
        """
        rare = sum(own.rare * own.rarity**missing for own in links)
        usual = self.usual * np.mean([own.detail * own.rarity**2 for own in links])
        seen = self.rare * np.sqrt(rare) - self.differs * max(cost - usual, 0)
        return float(self.whole * (1 - missing) + seen)

    def among(self, rivals: Sequence[Support], costs: Sequence[float]) -> list[Support]:
        """The same, as the distinct poses of one pair bear on each other.

        A patch that agrees under m of them is no surprise, and counts less. All are held to the
        count of the sure one that contradicts least, so that how far they overlap does not decide.
        """
        whole = [own._replace(telling=own.quarters.sum() / FULL, unique=1) for own in rivals]
        fitting = [x for x in zip(whole, costs) if self.fits(x[0])]
        if not fitting:
            return whole
        times = np.maximum(np.sum([own.quarters > 0 for own, _ in fitting], 0), 1)

        def less(own: Support) -> Support:
            telling = np.sum(own.quarters / times**_REPEATED) / FULL
            return own._replace(telling=telling, unique=telling / own.telling)

        def merit(own: Support, cost: float) -> tuple[float, ...]:
            is_sure = self.credit(own, cost) - cost - self.apart > NEGLIGIBLE / 2
            return is_sure, -cost * is_sure, self.credit(less(own), cost) - cost, own.detail

        best = less(max(fitting, key=lambda x: merit(*x))[0])
        return [x._replace(telling=min(x.telling, best.telling), unique=best.unique) for x in whole]

    def by_chance(self, support: Support, cost: float) -> float:
        """The log-odds against a chance fit, which has half as much to answer for."""
        return max(self.agreement(support), 0) - cost / 2 - self.apart

    def credit(self, support: Support, cost: float, told: float = 0.0) -> float:
        """What a pose earns as a link, given the cost of what it contradicts."""

        def earned(odds: float, unique: float) -> float:
            # Chance fits end not far beyond sure, unless the site repeats. Without a steeper rise,
            # a like room would beat a true view through a door by its overlap alone.
            odds += _STEEPER * unique**2 * max(odds - NEGLIGIBLE / 2, 0)
            return self.apart + min(odds + cost, self.most) + told

        unusual = self.unlike * max(cost - self.usual * support.detail, 0)
        by_clouds = earned(self.by_chance(support, cost), support.unique) - unusual
        by_clouds = max(min(by_clouds, self.hold * support.held), 0)
        if not support.fit.targets:
            return by_clouds
        odds = support.fit.by_targets
        beyond = np.clip(odds - NEGLIGIBLE / 2, 0, self.told)  # a like place has no like targets
        return max(by_clouds, earned(odds - cost, 1)) + beyond

    def cost(self, patches: Patches, rows: np.ndarray) -> float:
        """That of a station's contradicted patches. The n of one thing pay as n ** (1 / 4)."""
        is_fixed, things = patches.is_fixed[rows], patches.things[rows]
        each = (np.where(is_fixed, self.rebuilt, self.moved) * patches.firmness[rows]) ** 4
        every, fixed = (np.sum(np.bincount(things, own) ** 0.25) for own in (each, each * is_fixed))
        # However busy a place is, whole walls do not come and go.
        return float(self.busy * np.log1p(every / self.busy) + max(fixed / 2 - self.busy, 0))


def _agreeing(votes: np.ndarray, patches: Patches) -> np.ndarray:
    agreeing, _, against = votes
    whole = (against == 0) & (4 * agreeing >= patches.sizes)
    return np.minimum(agreeing / FULL, 1) * whole * patches.has_plane


def contradicted(votes: np.ndarray, patches: Patches) -> np.ndarray:
    """Which patches are, given their `votes`. One sample may be a stray."""
    agreeing, _, against = votes
    return (against > 1) & (2 * against > agreeing) & (4 * against >= patches.sizes)


def support(
    fit: PairFit, votes: Sequence[np.ndarray], ends: Sequence[Station], motions: Model
) -> Support:
    """That of a fit, from the votes of its source and its target."""
    telling, detail, rows = [], 0.0, []
    for own, patches in zip(votes, (station.patches for station in ends)):
        weights = _agreeing(own, patches)
        by_plane = np.bincount(patches.planes + 1, weights)
        telling.append(weights * ~np.isin(patches.planes, np.argsort(by_plane[1:])[-3:]))
        detail += by_plane[0]
        rows.append(np.c_[patches.middles, patches.normals, np.sqrt(weights)][weights > 0])
    rows[0][:, :3] = fit.pose.apply(rows[0][:, :3])
    rows[0][:, 3:6] = rows[0][:, 3:6] @ fit.pose.rotation.T
    points, normals, roots = np.split(np.vstack(rows), [3, 6], axis=1)
    pulls = roots * np.c_[normals, np.cross(points, normals), np.sum(points * normals, 1)]
    places, count = roots * np.c_[points, np.ones(len(points))], np.sum(roots**2)
    firm = constraint(pulls.T @ pulls, places.T @ places, motions)
    samples, inexact, _ = np.hstack(votes).sum(1, float)
    held = max(firm.areas[0] - limits.BY_NOISE * count, 0)
    if not fit.targets:  # so that the adjustment leaves the same motions free
        areas = firm.areas * fit.agreeing / max(count, 1)
        fit = replace(fit, constraint=firm._replace(areas=areas))
    quarters = (FULL * np.concatenate(telling)).astype(np.uint8)
    share = inexact / max(samples, 1)
    inexact = share * len(points) * max(min(_PLENTY / (detail + 1), 1), (share / _WARPED) ** 6)
    inexact += _SHIFTED * max(fit.doubled / fit.voxel**2 - _STRAY, 0)
    return Support(fit, quarters.sum() / FULL, detail, inexact, held, quarters)
