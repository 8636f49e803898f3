"""From verdicts on pairs to placed stations, in the files' own coordinates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cloudreg.geodesy.network import findings
from cloudreg.geodesy.network.outcome import Network
from cloudreg.geodesy.network.solving import Solution, solve
from cloudreg.io.saved.results import BY_EDIT
from cloudreg.io.units import Unit
from cloudreg.outcomes import NOWHERE, Alternative, Link, Placement, Survey
from cloudreg.registration import limits
from cloudreg.registration.layout.explanations import NOT_CHECKED, Verdict
from cloudreg.registration.layout.graph import Edge, Graph, chained
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import loops, stretching
from cloudreg.registration.survey.adjustment.measuring import Measured, Measuring
from cloudreg.registration.survey.adjustment.problem import Frames, survey_problem, with_level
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

    @cached_property
    def network(self) -> Network:
        """The adjusted targets, with the tests of all that was observed."""
        network = self.solution.network(self.survey.stations, [], [])
        harmless = limits.MOST_SLACK * self.survey.voxel
        notes = findings.notes(self.solution, network, harmless, self.unit)
        doubts = self.linking.doubts + findings.doubts(self.solution, self.unit)
        return replace(network, notes=notes, doubts=doubts)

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

    @property
    def verdicts(self) -> Mapping[Edge, Verdict]:
        return self.linking.verdicts

    def registration(self) -> Registration:
        chained = self.chained(self._reference)
        # Targets are numbered in this order, so that a new station leaves their ids as they were.
        order = sorted(
            chained, key=lambda node: (node not in self.held, node not in self._older, node)
        )
        start = {node: chained[node] for node in order}
        links = self._links
        solution, stretches = self._adjusted(start)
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
        leans = {node: lean for node in start if (lean := self._leaning.of(node))}
        return Registration(
            survey,
            self.stations,
            solution,
            self._reference,
            self.linking,
            unit,
            self._rounding,
            leans,
            stretches,
        )

    def chained(self, first: int) -> dict[int, Similarity]:
        """The pose of each station that is linked to that one, by the shortest chain of links."""
        return chained(self._ties, Graph(self._ties).reached(first))

    def _adjusted(self, start: Mapping[int, Similarity]) -> tuple[Solution, dict[int, float]]:
        """The adjustment, and the stations that its links find too large or too small."""
        frames, reference, links = self._frames, self._reference, self._links
        used = {pair: links[pair] for pair in self._accepted if pair[0] in start}
        # With each link at its own pose first: a long loop may be open by more than ICP bears.
        held = self.held
        first = survey_problem(frames, self.names, used, start, reference, held).least_squares()
        back = held.poses.get(reference, IDENTITY).inverse()
        poses = {node: frames.in_voxels(back @ first[node], node, reference) for node in start}
        again = self._measuring.at({(a, b): poses[b].inverse() @ poses[a] for a, b in used})
        problem = survey_problem(frames, self.names, again, poses, reference, held)
        return solve(with_level(problem, self.stations)), stretching.stretches(again)

    @cached_property
    def _measuring(self) -> Measuring:
        return Measuring(self.stations, self.verdicts, self.model, self.work)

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
            start = self.chained(first)
            used = {pair: self._links[pair] for pair in self._accepted if pair[0] in start}
            poses = survey_problem(
                self._frames, self.names, used, start, first, Holding()
            ).least_squares()
            found |= {node: poses[node] for node in start}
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
