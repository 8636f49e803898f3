"""The one adjustment of stations: on targets, control, links of their clouds, and level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.network.analysis import blunders
from cloudreg.geodesy.network.analysis.added import Added
from cloudreg.geodesy.network.analysis.components import Component, Components, Tests
from cloudreg.geodesy.network.analysis.control import ControlScatter
from cloudreg.geodesy.network.analysis.precision import Precision
from cloudreg.geodesy.network.analysis.statistics import Statistics, statistics
from cloudreg.geodesy.network.instrument import Instrument
from cloudreg.geodesy.network.links import FRAME, LEVEL, Links
from cloudreg.geodesy.network.observations import CONTROL, Observations
from cloudreg.geodesy.network.outcome import Network, Rejection
from cloudreg.geodesy.network.start import Beginning, Group
from cloudreg.geodesy.network.system import System, solved
from cloudreg.outcomes import Placement
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import Similarity

_MOST_REJECTED = 0.1  # of the observations, and three more
_MOST_ESTIMATES = 25


@dataclass(frozen=True, eq=False)
class Problem:
    """What is adjusted. Each station's observations are in its own coordinates."""

    seen: Observations  # its deviations include the expected components
    start: Group  # the stations to adjust, and their targets
    pivots: np.ndarray  # (stations, 3): the point of each to which its covariance refers
    held: int | None  # the station whose frame is kept, or None in another frame
    model: str
    links: Links = field(default_factory=Links)
    components: Mapping[str, Component] = field(default_factory=dict)  # those to estimate, by kind
    fixed: Sequence[int] = ()  # stations that keep their starting poses, and so give the frame
    instrument: Instrument = field(default_factory=Instrument)

    @cached_property
    def origin(self) -> np.ndarray:
        """The middle of the network, about which it is solved."""
        places = [pose.apply(self.pivots[s]) for s, pose in self.start.poses.items()]
        return np.mean([*self.start.points.values()] or places, 0)

    def system(self) -> System:
        """The system at the starting values, with all coordinates centred."""
        seen, model = self.instrument.corrected(self.seen), MODELS[self.model]
        origin, links = self.origin, self.links
        stations = np.arange(len(seen.stations))
        placed = np.isin(stations, list(self.start.poses))
        points = np.reshape(
            [self.start.points.get(t, origin) for t in range(len(seen.ids))], (-1, 3)
        )
        points = np.where(
            np.isfinite(seen.control) & (seen.control_sigmas == 0), seen.control, points
        )
        each = [self.start.poses.get(s, Similarity.identity())[None] for s in stations.tolist()]
        poses = _centred(differential.concatenated(each), self.pivots, origin)
        ends = np.vstack([self.pivots, origin])[links.target]
        links = replace(links, poses=_centred(links.poses, self.pivots[links.source], ends))
        seen = replace(
            seen, points=seen.points - self.pivots[seen.station], control=seen.control - origin
        )

        is_free = placed & (stations != self.held) & ~np.isin(stations, self.fixed)
        unknown = np.outer(is_free, np.ones(len(model.free), bool))
        if self.held is not None and (level := links.roots[links.target == FRAME]).any():
            # The plumb line takes over two of the datum's rotations.
            tilts = 3 + np.argsort(np.abs(level[0, :, 3:6]).sum(0))[1:]
            unknown[self.held] = np.isin(model.free, tilts)
        return System(
            seen.only(placed[seen.station]), links, model, unknown, poses, points - origin
        )

    def poses(self, system: System) -> Similarity:
        """Each station's pose under the system, from its own coordinates."""
        return differential.about_origin(system.poses, self.pivots, self.origin)

    def with_errors(self, found: Statistics) -> Added:
        """The solved system with the scanner's errors as added parameters."""
        system, seen = found.system, found.system.seen
        columns = self.instrument.columns(
            replace(seen, points=seen.points + self.pivots[seen.station])
        )
        of_links = system.links.roots @ system.links.by_scanner
        return Added.to(found, system.along_axes(columns), of_links)

    def without_level(self) -> "Problem":
        components = {kind: own for kind, own in self.components.items() if kind != LEVEL}
        return replace(
            self, links=self.links.only(self.links.target != FRAME), components=components
        )

    def least_squares(self) -> dict[int, Similarity]:
        """The poses alone, with the weights as they are and no tests."""
        poses = self.poses(solved(self.system())[0])
        return {station: poses[station] for station in self.start.poses}


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    found: Statistics
    converged: bool
    rejected: list[Rejection]
    weakened: list[int]  # links that stood out, and were given less weight
    components: Components

    @cached_property
    def poses(self) -> Similarity:
        """By station, from its own coordinates into the result's frame."""
        return self._into_frame @ self.problem.poses(self.found.system)

    @cached_property
    def covariances(self) -> np.ndarray:
        """By station, (7, 7) about its pivot."""
        own = self._precision.stations() * self.found.overall.variance + _square(self._biases[0])
        return differential.expanded((own + own.mT) / 2, self.found.system.model)

    def left_with(self, left: np.ndarray) -> "Solution":
        """The same, with a precision that covers these errors, as `Instrument.left` has them."""
        instrument = replace(self.problem.instrument, left=left)
        return replace(self, problem=replace(self.problem, instrument=instrument))

    def placed(self, station: int) -> tuple[Similarity, np.ndarray]:
        """A station's pose and covariance. Those of the one that is held are exact."""
        if station == self.problem.held:
            return Similarity.identity(), np.zeros((7, 7))
        if station in self.problem.fixed:
            return self.problem.start.poses[station], np.zeros((7, 7))
        return self.poses[station], self.covariances[station]

    def restarted(self) -> Problem:
        """The problem, with this solution as its start."""
        points = self._into_frame.apply(self.found.system.points + self.problem.origin)
        start = Group(
            {station: self.placed(station)[0] for station in self.problem.start.poses},
            {target: points[target] for target in self.problem.start.points},
        )
        return replace(self.problem, start=start)

    def link_miss(self, row: int) -> float:
        """How far a link's pose puts its source's pivot from where the adjustment does."""
        links = self.problem.links
        pivot, target = self.problem.pivots[links.source[row]], self.poses[links.target[row]]
        gap = target.apply(links.poses[row].apply(pivot)) - self.poses[links.source[row]].apply(
            pivot
        )
        return float(np.linalg.norm(gap))

    @property
    def blunder_left(self) -> tuple[str, str] | None:
        """The station and id of a likely blunder that could not be removed."""
        row = _standing_out(self.found, self.components)
        return None if row is None or row >= len(self.found.labels) else self.found.labels[row]

    def network(self, stations: list[Placement], notes: list[str], doubts: list[str]) -> Network:
        found, seen, held = self.found, self.problem.seen, self.problem.held
        targets, variance = np.flatnonzero(found.system.observed), found.overall.variance
        fixed = ~found.system.free & np.isfinite(found.system.seen.control)
        points = self._into_frame.apply(found.system.points + self.problem.origin)
        biases = self._biases[1][targets]
        return Network(
            model=self.problem.model,
            reference=CONTROL if held is None else seen.stations[held],
            stations=stations,
            ids=[seen.ids[target] for target in targets],
            points=np.where(fixed, seen.control, points)[targets],
            covariances=self._precision.targets()[targets] * variance + _square(biases),
            overall=found.overall,
            observations=found.labels,
            quality=found.quality,
            rejected=self.rejected,
            notes=notes,
            doubts=doubts,
            _covariance=lambda rows: (
                self._precision.of_targets(targets[rows]) * variance
                + _square(np.concatenate(biases[rows]))
            ),
            components={
                kind: float(np.degrees(value) * variance**0.5) if kind == LEVEL else value
                for kind, value in self.components.values.items()
            },
        )

    @cached_property
    def _precision(self) -> Precision:
        held = self.problem.held
        tilted = held is not None and self.found.system.unknown[held].any()
        return Precision(self.found, held if tilted else None)

    @cached_property
    def _biases(self) -> tuple[np.ndarray, np.ndarray]:
        """Roots of what the scanner's errors add to the stations' and the targets' covariances."""
        system, left = self.found.system, self.problem.instrument.left
        if not left.size:
            return np.zeros((*system.unknown.shape, 0)), np.zeros((*system.points.shape, 0))
        stations, targets = self._precision.biases(self.problem.with_errors(self.found))
        return stations @ left, targets @ left

    @cached_property
    def _into_frame(self) -> Similarity:
        if (base := self._precision.base) is None:
            return Similarity.identity()
        return self.problem.poses(self.found.system)[base].inverse()


def problem_of(begun: Beginning, model: str) -> Problem:
    """The problem of targets alone. Each station's pivot is the centroid of those that it sees."""
    seen, centroids = begun.seen, np.zeros((len(begun.seen.stations), 3))
    np.add.at(centroids, seen.station, seen.points / np.bincount(seen.station)[seen.station, None])
    return Problem(seen, begun.world, centroids, begun.held, model)


def solve(problem: Problem, keep_all: bool = False) -> Solution:
    """Adjust, remove blunders one at a time, and estimate the variance components.

    Blunders come first, since one would pass for a poor precision of its whole kind.
    """
    system, components = problem.system(), Components.expected(problem.components)
    rejected, weakened, estimates = list[Rejection](), list[int](), 0
    most = 0 if keep_all else 3 + _MOST_REJECTED * (len(system.seen.station) + len(system.links))
    while True:
        found, converged = _solved(system)
        system, tests, points = found.system, Tests.of(found), len(found.labels)
        row = _standing_out(found, components) if len(rejected) + len(weakened) < most else None
        # The worst one stays if the network would fall apart without it, or be left unchecked.
        spare = row is not None and found.overall.redundancy > tests.degrees[row]
        if row is not None and spare and row >= points:
            weakened.append(row - points)
            excess = tests.gained[row] / max(tests.redundancy[row], 1e-6)
            factors = np.where(np.arange(len(system.links)) == weakened[-1], excess, 1.0)
            system = replace(system, links=system.links.weakened(factors))
        elif row is not None and spare and tests.is_checked[row]:
            is_weighed = tests.kinds[row] == CONTROL and CONTROL in components.kinds
            scatter = ControlScatter(found, tests, components)
            alike = scatter.alike(row) if is_weighed else blunders.alike_control(found, row)
            rejected.append(blunders.rejection(found, row, alike))
            system = replace(system, seen=blunders.without(found, row))
        else:
            worst = tests.kinds[tests.gained.argmax()] if len(tests.kinds) else None
            better = components.estimated(found, worst) if estimates < _MOST_ESTIMATES else None
            if better is None:
                return Solution(problem, found, converged, rejected, weakened, components)
            system, components = better.applied(system, components), better
            estimates += 1


def _solved(system: System) -> tuple[Statistics, bool]:
    try:
        system, converged = solved(system)
        return statistics(system), converged
    except (RuntimeError, np.linalg.LinAlgError) as error:
        raise CloudregError(f"the observations do not determine the network ({error})") from error


def _standing_out(found: Statistics, components: Components) -> int | None:
    """The row in `Tests` of the worst observation, if it is a likely blunder."""
    if components.kinds.keys() <= {LEVEL}:  # the points' precision is the user's word
        return next(map(int, blunders.standing_out(found)), None)
    tests, sightings = Tests.of(found), len(found.system.seen.station)
    if not tests.degrees.any():
        return None
    # Control whose target is seen once tests exactly as that sighting does, and is likelier wrong.
    is_control = np.isin(np.arange(len(tests.kinds)) - sightings, np.arange(len(found.controls)))
    worst = int(np.argmax((tests.gained - tests.degrees) * (1 + 1e-3 * is_control)))
    level = min(found.quality.strict_level, found.link_quality.strict_level)
    is_out = components.stands_out(tests, worst, level)
    if CONTROL not in components.kinds or (is_out and tests.kinds[worst] != CONTROL):
        return worst if is_out else None
    suspect = ControlScatter(found, tests, components).suspect()
    return worst if is_out and suspect is None else suspect


def _square(root: np.ndarray) -> np.ndarray:
    return root @ root.mT


def _centred(poses: Similarity, source_pivots: np.ndarray, target_pivots: np.ndarray) -> Similarity:
    return differential.about_origin(poses, -source_pivots, -target_pivots)
