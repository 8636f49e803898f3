"""Precision and reliability of a solved network, from the blocks of the inverse that they need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cloudreg.geodesy.network.analysis.inverse import BandInverse
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.system import System
from cloudreg.geodesy.quality import GlobalTest, Quality, assess, diagonal

_PAIRS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class Statistics:
    system: System
    inverse: BandInverse
    overall: GlobalTest
    stations: np.ndarray  # (stations, parameters, parameters), cofactors
    targets: np.ndarray  # (targets, 3, 3)
    controls: np.ndarray  # the targets whose control is in `quality`, after the observations
    quality: Quality
    link_quality: Quality  # in the rows of the links' roots
    rounding: float

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """The station and the id of each row of `quality`."""
        seen = self.system.seen
        labels = [(seen.stations[s], seen.ids[t]) for s, t in zip(seen.station, seen.target)]
        return labels + [(CONTROL, seen.ids[t]) for t in self.controls]


def statistics(system: System) -> Statistics:
    seen, (r, a, b), count = system.seen, system.equations, len(system.unknown)
    sees = sparse.csr_array(
        (np.ones(len(r)), (seen.station, seen.target)), (count, len(system.points))
    )
    ends, unknown = system.link_equations[1], system.unknown
    linked = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    inverse = BandInverse(
        system.reduced, sees @ sees.T + linked + linked.T + sparse.eye_array(count)
    )
    stations = inverse.blocks(np.arange(count), np.arange(count))
    stations *= unknown[:, None] & unknown[..., None]

    # With D = N_tt^-1, Z = Q_ss N_st and T = N_ts Z: Q_st = -Z D and Q_tt = D + D T D.
    d, z = system.target_inverses, _carried(system, inverse)
    t = system.by_target(system.couplings.mT @ z)
    targets = d + d @ t @ d
    mixed = -a @ z @ d[seen.target] @ b.mT
    adjusted = (
        a @ stations[seen.station] @ a.mT + mixed + mixed.mT + b @ targets[seen.target] @ b.mT
    )
    p = diagonal(system.weights)
    observed = r, system.weights * r, p - p @ adjusted @ p, diagonal(seen.sigmas**2), system.weights

    # An error in control is the same as the opposite one in every sight of its target. That
    # holds for fixed control too, which has no residual to test.
    controls = np.flatnonzero(system.observed & np.isfinite(seen.control).any(1))
    given, n = np.isfinite(seen.control), system.target_normals
    passed = np.eye(3) - n @ d
    weights = np.where(system.free, system.control_weights, np.diagonal(n, 0, 1, 2))
    control = (
        seen.control - system.points,
        -system.target_pulls * given,
        (passed @ n - passed @ t @ passed.mT) * (given[:, None] & given[..., None]),
        diagonal(seen.control_sigmas**2 * given),
        weights,
    )
    parts = [np.concatenate([own, other[controls]]) for own, other in zip(observed, control)]
    measured = r.size + np.count_nonzero(system.control_weights) + system.links.observed.sum()
    redundancy = int(measured - unknown.sum() - system.free.sum())
    overall = GlobalTest(system.squares, redundancy, seen.stated)
    rounding = system.rounding(1e-10)
    quality = assess(*parts, overall=overall, rounding=rounding)
    of_links = assess(*_link_parts(system, inverse), overall=overall, rounding=rounding)
    return Statistics(
        system, inverse, overall, stations, targets, controls, quality, of_links, rounding
    )


def _link_parts(system: System, inverse: BandInverse) -> tuple[np.ndarray, ...]:
    """The arguments of `assess` for the links, whose rows have unit weights."""
    (r, ends, a), observed = system.link_equations, system.links.observed
    adjusted = sum(
        a[:, i] @ inverse.blocks(ends[:, i], ends[:, j]) @ a[:, j].mT for i, j in np.ndindex(2, 2)
    )
    weights = observed * 1.0
    return (
        np.where(observed, r, np.nan),
        r,
        diagonal(weights) - adjusted,
        diagonal(weights),
        weights,
    )


def _carried(system: System, inverse: BandInverse) -> np.ndarray:
    """For each observation, the sum of Q_ss' N_s't over the stations s' that see its target."""
    station, target = system.seen.station, system.seen.target
    order, counts = np.argsort(target, kind="stable"), np.bincount(target)
    starts, carried = (np.cumsum(counts) - counts)[target], np.zeros_like(system.couplings)
    for turn in range(counts.max(initial=0)):
        rows = np.flatnonzero(counts[target] > turn)
        for own in np.array_split(rows, 1 + len(rows) // _PAIRS_AT_ONCE):
            other = order[starts[own] + turn]
            carried[own] += inverse.blocks(station[own], station[other]) @ system.couplings[other]
    return carried
