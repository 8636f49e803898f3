"""Variance components: how precise each kind of observation turns out to be.

The variances of links, level and control are multiplied by their components. A sighting's own
variance knows only the scatter of its target's points, so its component is added.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cloudreg.geodesy.network.analysis.statistics import Statistics
from cloudreg.geodesy.network.links import RIGID
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.system import System
from cloudreg.geodesy.quality import ALPHA
from cloudreg_kernels.numerics.fisher import f_tail

_PRIOR_REDUNDANCY = 2.0  # the weight of the value expected, so that a few residuals decide little
_SETTLED = 1.1  # the factor by which a variance may still be off
_MANY = 30  # observations, from which a median is steady


class Component(NamedTuple):
    expected: float  # a standard deviation, or a factor on the stated ones
    is_stated: bool = False  # then the observations are never taken to be more precise than that
    least: float = 0.0  # in the same terms, the scatter that they must show however good they are


@dataclass(frozen=True, eq=False)
class Tests:
    """A row for each sighting, control point and link, in that order."""

    kinds: np.ndarray
    squares: np.ndarray  # the weighted ones of its residuals
    redundancy: np.ndarray
    gained: np.ndarray  # the fall in all the squares, if it were removed
    degrees: np.ndarray  # of that
    is_checked: np.ndarray  # whether the others fix all that it observes

    @classmethod
    def of(cls, found: Statistics) -> "Tests":
        system, both = found.system, (found.quality, found.link_quality)
        kinds = system.seen.kinds.astype(object)
        # Fixed control has no variance of its own, so it is judged with the sightings.
        sighted_as = np.full(len(system.points), "", object)
        sighted_as[system.seen.target] = kinds
        weighted = system.control_weights[found.controls].any(1)
        is_tested = np.r_[np.ones(len(found.labels), bool), system.links.kinds != RIGID]
        return cls(
            np.r_[
                kinds, np.where(weighted, CONTROL, sighted_as[found.controls]), system.links.kinds
            ],
            np.r_[
                np.sum(system.weights * system.equations[0] ** 2, 1),
                system.control_squares[found.controls],
                np.sum(system.link_equations[0] ** 2, 1),
            ],
            np.concatenate([np.nansum(own.redundancy, 1) for own in both]),
            np.nan_to_num(np.concatenate([own.point_test * own.degrees for own in both]))
            * is_tested,
            np.concatenate([own.degrees for own in both]) * is_tested,
            ~np.concatenate([own.unchecked for own in both]),
        )


@dataclass(frozen=True, eq=False)
class Components:
    kinds: Mapping[str, Component]
    values: Mapping[str, float]  # as they stand in the system, in the terms of `expected`

    @classmethod
    def expected(cls, kinds: Mapping[str, Component]) -> "Components":
        return cls(kinds, {kind: own.expected for kind, own in kinds.items()})

    def estimated(self, found: Statistics, first: str | None = None) -> "Components | None":
        """One step of restricted maximum likelihood, or None if it would change little.

        Args:
            first: A kind that is raised alone if it needs to be, since it may spoil the others.
        """
        tests, system, changed = Tests.of(found), found.system, dict[str, float]()
        sightings = len(system.seen.kinds)
        for kind, value in self.values.items():
            own, prior = tests.kinds == kind, self.kinds[kind]
            squares, redundancy = tests.squares[own].sum(), tests.redundancy[own].sum()
            if (rows := np.flatnonzero(own[:sightings])).size:
                shares = value**2 * system.weights[rows]  # of the component, in each variance
                squares = np.sum(shares * system.weights[rows] * system.equations[0][rows] ** 2)
                redundancy = np.sum(shares * found.quality.redundancy[rows])
            weight = _PRIOR_REDUNDANCY / (4 if prior.is_stated else 1)
            squares = squares / found.overall.variance * value**2 + weight * prior.expected**2
            variance = max(squares / (redundancy + weight), prior.is_stated * prior.expected**2)
            if not value**2 / _SETTLED < variance < value**2 * _SETTLED:
                changed[kind] = float(np.sqrt(variance))
        if first in changed and changed[first] > self.values[first]:
            changed = {first: changed[first]}
        return replace(self, values={**self.values, **changed}) if changed else None

    def applied(self, system: System, before: "Components") -> System:
        """The system, whose variances were those of the components `before`, with these."""
        seen, variances, factors = system.seen, system.seen.sigmas**2, np.ones(len(system.links))
        for kind, value in self.values.items():
            old = before.values[kind]
            variances[seen.kinds == kind] += value**2 - old**2
            factors[system.links.kinds == kind] = (value / old) ** 2
            if kind == CONTROL:
                seen = replace(seen, control_sigmas=seen.control_sigmas * value / old)
        seen = replace(seen, sigmas=np.sqrt(variances))
        return replace(system, seen=seen, links=system.links.weakened(factors))

    def stands_out(self, tests: Tests, row: int, level: float) -> bool:
        """Whether an observation fails its test, and that is not the fault of its whole kind."""
        kind, gained, degrees = tests.kinds[row], tests.gained[row], tests.degrees[row]
        if degrees == 0 or special.chdtrc(degrees, gained) > level:
            return False
        own = tests.kinds == kind
        left = tests.redundancy[own].sum() - min(degrees, tests.redundancy[row] + 1)
        rest = max(tests.squares[own].sum() - gained, 0)
        if left < 1:
            return False
        if self.kinds[kind].is_stated and special.chdtrc(left, rest) > 50 * ALPHA:
            return True
        if own.sum() >= _MANY:  # other blunders may be among the rest
            checked = own & (tests.degrees > 0)
            medians = special.chdtri(tests.degrees[checked], 0.5)
            usual = max(float(np.median(tests.gained[checked] / medians)), 1)
            return bool(special.chdtrc(degrees, gained / usual) < level)
        f = np.array(gained / degrees / max(rest / left, 1))
        return bool(f_tail(f, np.array(float(degrees)), np.array(left)) < ALPHA)
