"""From verdicts on pairs to placed stations, in the files' own coordinates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cloudreg.geodesy.network import findings
from cloudreg.geodesy.network.calibration import Estimate
from cloudreg.geodesy.network.outcome import Network
from cloudreg.geodesy.network.solving import Solution
from cloudreg.io.saved.results import BY_EDIT
from cloudreg.io.scanner import SIZE
from cloudreg.io.units import Unit
from cloudreg.outcomes import NOWHERE, Alternative, Link, Placement, Survey
from cloudreg.registration import limits
from cloudreg.registration.layout.explanations import NOT_CHECKED, Verdict
from cloudreg.registration.layout.graph import Edge, Graph, chained
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import loops
from cloudreg.registration.survey.adjustment.measuring import Measured, Measuring
from cloudreg.registration.survey.adjustment.problem import Frames
from cloudreg.registration.survey.adjustment.rounds import Adjuster, Round
from cloudreg.registration.survey.holding import Holding
from cloudreg.registration.survey.leaning import Leaning
from cloudreg.registration.survey.linking import Linking
from cloudreg.registration.survey.rounding import Rounding
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

BY_TARGETS, AS_EXPECTED = "targets confirm it", "it fits where it was expected"
_UNKNOWN = NOWHERE, np.full((7, 7), np.nan)


@dataclass(frozen=True, eq=False)
class Registration:
    survey: Survey
    stations: Sequence[Station]  # thinned, as the survey was computed from them
    solution: Solution
    reference: int
    linking: Linking
    unit: Unit  # of the reference's file
    rounding: Rounding
    leans: Mapping[int, float]  # in degrees, of stations that lean against their neighbours
    stretches: Mapping[int, float]  # of stations that are larger than their neighbours
    in_scanner: Estimate | None = None  # its errors that are significant, and still in the points
    removed: Estimate | None = None  # those that were estimated, and taken out

    @cached_property
    def network(self) -> Network:
        """The adjusted targets, with the tests of all that was observed."""
        network = self.solution.network(self.survey.stations, [], [])
        harmless = limits.MOST_SLACK * self.survey.voxel
        notes = findings.notes(self.solution, network, harmless, self.unit)
        doubts = self.linking.doubts + findings.doubts(self.solution, self.unit)
        return replace(network, notes=notes, doubts=doubts)

    def besides(self, node: int, pose: Similarity) -> np.ndarray:
        """The covariance (7, 7) of a station's points that the adjustment does not know of."""
        return self.rounding.of(node, pose) + _in_points(self.in_scanner, self.stations[node], pose)

    def ids_seen_by(self, node: int) -> list[str]:
        """The id of each of a placed station's sightings."""
        seen = self.solution.problem.seen
        return [seen.ids[target] for target in seen.target[seen.station == node]]


@dataclass(frozen=True, eq=False)
class Placing:
    stations: Sequence[Station]
    names: Sequence[str]
    linking: Linking
    wanted_reference: int | None
    model: Model
    work: Work
    held: Holding
    copies: Mapping[int, int]
    # The scanner's errors that are taken out, and those that are left, as `Instrument` has them.
    removed: np.ndarray = field(default_factory=lambda: np.zeros(SIZE))
    left: np.ndarray = field(default_factory=lambda: np.zeros((SIZE, 0)))

    @property
    def verdicts(self) -> Mapping[Edge, Verdict]:
        return self.linking.verdicts

    def calibrated(self) -> Registration:
        """The registration with the scanner's errors estimated, and taken out."""
        found = self._adjusted.settled()
        placing = replace(self, removed=found.values, left=found.left(is_removed=True))
        return replace(placing.registration(), removed=found)

    def registration(self) -> Registration:
        links, solution = self._links, self._adjusted.covering
        open_by = loops.misclosures({p: links[p].pose for p in self._accepted}, self.stations)
        looped = Graph(open_by).reached(self._reference)
        overlaps = self.work.each("measuring the overlaps", self._overlap, list(self.verdicts))
        survey = Survey(
            [
                self._placement(node, solution, len(looped) > 1 and node in looped)
                for node in range(len(self.stations))
            ],
            [
                self._link(pair, links[pair], open_by.get(pair, np.nan), overlap)
                for pair, overlap in zip(self.verdicts, overlaps)
            ],
            self.names[self._reference],
            self._frames.voxel(self._reference) * float(solution.placed(self._reference)[0].scale),
        )
        unit = self.stations[self._reference].scan.unit
        leans = {
            node: lean for node in solution.problem.start.poses if (lean := self._leaning.of(node))
        }
        return Registration(
            survey,
            self.stations,
            solution,
            self._reference,
            self.linking,
            unit,
            self._rounding,
            leans,
            self._adjusted.stretches,
            self._adjusted.in_scanner,
        )

    def chained(self, first: int) -> dict[int, Similarity]:
        """The pose of each station that is linked to that one, by the shortest chain of links."""
        return chained(self._ties, Graph(self._ties).reached(first))

    @cached_property
    def _adjusted(self) -> Round:
        chained = self.chained(self._reference)
        # Targets are numbered in this order, so that a new station leaves their ids as they were.
        order = sorted(
            chained, key=lambda node: (node not in self.held, node not in self._older, node)
        )
        adjuster = Adjuster(self._measuring, self.names, self._reference, self.held, self.left)
        return adjuster.under(adjuster.roughly(self._links, {k: chained[k] for k in order}))

    @cached_property
    def _measuring(self) -> Measuring:
        return Measuring(self.stations, self.verdicts, self.model, self.work, self.removed)

    @cached_property
    def _links(self) -> dict[Edge, Measured]:
        return self._measuring.alone()

    @cached_property
    def _rounding(self) -> Rounding:
        noise = np.full(len(self.stations), np.inf)
        for pair, one in self.verdicts.items():
            noise[list(pair)] = np.fmin(noise[list(pair)], one.fit.rmse / np.sqrt(2))
        return Rounding.among(self.stations, np.where(np.isfinite(noise), noise, 0))

    @cached_property
    def _leaning(self) -> Leaning:
        measured = {pair: self._links[pair].pose for pair in self._accepted}
        return Leaning(self.stations, measured, self.copies)

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self.stations, self.model)

    @cached_property
    def _accepted(self) -> dict[Edge, Similarity]:
        return {pair: one.fit.pose for pair, one in self.verdicts.items() if one.fault is None}

    @cached_property
    def _ties(self) -> dict[Edge, Similarity]:
        """The accepted links, and the poses of the held stations in the first of them."""
        first, held = min(self.held, default=0), self.held.in_voxels(self.stations)
        return self._accepted | {(node, first): held[node] for node in held if node != first}

    @cached_property
    def groups(self) -> list[frozenset[int]]:
        """The groups of linked stations: the reference's first, and then by size."""
        groups = Graph(self._ties).groups(len(self.stations))
        return sorted(groups, key=lambda g: (self.wanted_reference not in g, -len(g), min(g)))

    @cached_property
    def _joined_by_targets(self) -> Collection[int]:
        """The stations that a chain of links with targets joins to the reference."""
        return Graph(p for p in self._accepted if self.verdicts[p].fit.targets).reached(
            self._reference
        )

    @cached_property
    def _older(self) -> Collection[int]:
        """The stations that are tied to the reference without the joins of the edits."""
        homes = self.linking.before_edits
        return set(np.flatnonzero(homes == homes[self._reference]).tolist())

    @cached_property
    def _reference(self) -> int:
        wanted = self.wanted_reference
        return self._leaning.first_level(sorted(self.groups[0])) if wanted is None else wanted

    def _placement(self, node: int, solution: Solution, looped: bool) -> Placement:
        number, group = next((n, group) for n, group in enumerate(self.groups) if node in group)
        transform, covariance = solution.placed(node) if number == 0 else _UNKNOWN
        if number == 0 and self.held.records:
            covariance = covariance + self._rounding.of(node, transform)
        elif number == 0:
            covariance = covariance + self._rounding.between(node, self._reference, transform)
        if node != self._reference:
            covariance = covariance + _in_points(
                self._adjusted.in_scanner, self.stations[node], transform
            )
        reason = self._reason(node, group, looped)
        if node in self.held:
            return self.held.placement(node, self.names[node], looped)
        places = self.linking.outlook.places(node, self._reference)
        others = self._alternatives(places[number == 0 :], node, self._reference)
        frame = solution.placed(self._reference)[0]
        return Placement(
            self.names[node],
            number == 0,
            transform,
            covariance,
            number,
            looped,
            reason,
            places[0][0] if places else 0.0,
            [replace(one, transform=frame @ one.transform) for one in others],
            self._in_groups.get(node, IDENTITY),
        )

    def _alternatives(
        self, places: Sequence[tuple[float, np.ndarray]], *pair: int
    ) -> list[Alternative]:
        return [
            Alternative(self._frames.in_files(Similarity.from_matrix(matrix), *pair), probability)
            for probability, matrix in places[:5]
        ]

    @cached_property
    def _in_groups(self) -> dict[int, Similarity]:
        """The poses within each group that is left out, adjusted by themselves."""
        found: dict[int, Similarity] = {}
        for first in (min(group) for group in self.groups[1:] if len(group) > 1):
            adjuster = Adjuster(self._measuring, self.names, first, Holding(), self.left)
            found |= adjuster.roughly(self._links, self.chained(first))
        return found

    def _overlap(self, pair: Edge) -> float:
        ends = (self.stations[end] for end in pair)
        return self.work.remembered(evidence.overlap, self.verdicts[pair].fit.pose, *ends)

    def _link(self, pair: Edge, link: Measured, misclosure: float, overlap: float) -> Link:
        verdict, voxel = self.verdicts[pair], self._frames.voxel(pair[1])
        change = self._frames.step_in_files(link.pose, *pair)
        transform = self._frames.in_files(link.pose, *pair)
        probability, others = self.linking.outlook.others(*pair, verdict.fit.pose.matrix)
        return Link(
            transform=transform,
            accepted=verdict.fault is None,
            reason=verdict.reason,
            overlap=overlap,
            rmse=verdict.fit.rmse * voxel,
            covariance=change @ link.covariance @ change.T
            + self._rounding.between(*pair, transform),
            voxel=voxel,
            iterations=verdict.fit.iterations,
            probability=probability,
            alternatives=self._alternatives(others, *pair),
            source=self.names[pair[0]],
            target=self.names[pair[1]],
            checked_by_loop=bool(np.isfinite(misclosure)),
            misclosure=misclosure * voxel,
        )

    def _reason(self, node: int, group: frozenset[int], looped: bool) -> str:
        if node == self._reference:
            return "it is the reference"
        if node in self.copies:
            return f"it is a copy of {self.names[self.copies[node]]}, and confirms nothing"
        if self._reference in group:
            return self._grounds(node, looped)
        if self.stations[node].is_blank:
            return "it has next to no surface at the survey's voxel: check its unit"
        outward = [p for p in self.verdicts if (p[0] in group) != (p[1] in group)]
        why = "no other station has a surface to match it with"
        if best := self.linking.tries.get(min(group), next(iter(outward), None)):
            why = f"{' on '.join(self.names[end] for end in best)}: {self.verdicts[best].fault}"
        if len(group) == 1:
            return why
        return f"in a separate group of {len(group)} stations, whose best try was {why}"

    def _grounds(self, node: int, looped: bool) -> str:
        links = [self.verdicts[pair] for pair in self._accepted if node in pair]
        searched = any(not link.expected for link in links)
        grounds = ["no other place fits as well" if searched else AS_EXPECTED]
        if node not in self._older:
            grounds = [BY_EDIT]
        by_targets = node in self._joined_by_targets
        grounds += [BY_TARGETS] if by_targets else []
        grounds += [] if looped or by_targets else ["it hangs on a link that no loop checks"]
        grounds += [] if any(link.fit.viewpoints for link in links) else [NOT_CHECKED]
        return "; ".join(grounds)


def _in_points(errors: Estimate | None, station: Station, pose: Similarity) -> np.ndarray:
    """The scanner's errors in a station's own points, as the covariance (7, 7) of a shift."""
    if errors is None or (mount := station.mount_in_voxels) is None:
        return np.zeros((7, 7))
    moves = mount.corrected(station.outline, errors.found_in) - station.outline
    return np.diag(np.arange(7) < 3) * np.mean((moves * pose.scale / station.from_file.scale) ** 2)
