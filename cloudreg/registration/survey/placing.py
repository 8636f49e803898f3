"""From verdicts on pairs to placed stations, in the files' own coordinates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cloudreg.geodesy.network import findings
from cloudreg.geodesy.network.outcome import Network
from cloudreg.geodesy.network.solving import Solution, solve
from cloudreg.outcomes import NOWHERE, Link, Placement, Survey
from cloudreg.registration import limits
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.verdict import NOT_CHECKED, Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import loops
from cloudreg.registration.survey.adjustment.measuring import Measured, Measuring
from cloudreg.registration.survey.adjustment.problem import Frames, survey_problem, with_level
from cloudreg.registration.survey.graph import Edge, Graph, pose_along
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

BY_TARGETS = "targets confirm it"
_UNKNOWN = NOWHERE, np.full((7, 7), np.nan)


@dataclass(frozen=True, eq=False)
class Registration:
    survey: Survey
    stations: Sequence[Station]  # thinned, as the survey was computed from them
    solution: Solution

    @cached_property
    def network(self) -> Network:
        """The adjusted targets, with the tests of all that was observed."""
        network = self.solution.network(self.survey.stations, [], [])
        notes = findings.notes(self.solution, network, limits.MOST_SLACK * self.survey.voxel)
        return replace(network, notes=notes, doubts=findings.doubts(self.solution))


@dataclass(frozen=True, eq=False)
class Placing:
    stations: Sequence[Station]
    names: Sequence[str]
    verdicts: Mapping[Edge, Verdict]
    wanted_reference: int | None
    model: Model
    work: Work

    def registration(self) -> Registration:
        start = self.chained(self._reference)
        measuring = Measuring(self.stations, self.verdicts, self.model, self.work)
        links = measuring.alone()
        solution = self._adjusted(measuring, links, start)
        open_by = loops.misclosures({p: links[p].pose for p in self._accepted}, self.stations)
        looped = Graph(open_by).paths(self._reference)
        survey = Survey(
            [
                self._placement(node, solution, len(looped) > 1 and node in looped)
                for node in range(len(self.stations))
            ],
            [self._link(pair, links[pair], open_by.get(pair, np.nan)) for pair in self.verdicts],
            self.names[self._reference],
            self._frames.voxel(self._reference),
        )
        return Registration(survey, self.stations, solution)

    def chained(self, first: int) -> dict[int, Similarity]:
        """The pose of each station that is linked to that one, by the shortest chain of links."""
        paths = Graph(self._accepted).paths(first)
        return {node: pose_along(path, self._accepted) for node, path in paths.items()}

    def _adjusted(
        self, measuring: Measuring, links: Mapping[Edge, Measured], start: Mapping[int, Similarity]
    ) -> Solution:
        frames, reference = self._frames, self._reference
        used = {pair: links[pair] for pair in self._accepted if pair[0] in start}
        # With each link at its own pose first: a long loop may be open by more than ICP bears.
        first = survey_problem(frames, self.names, used, start, reference).least_squares()
        poses = {node: frames.in_voxels(pose, node, reference) for node, pose in first.items()}
        again = measuring.at({(a, b): poses[b].inverse() @ poses[a] for a, b in used})
        return solve(
            with_level(survey_problem(frames, self.names, again, poses, reference), self.stations)
        )

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self.stations, self.model)

    @cached_property
    def _accepted(self) -> dict[Edge, Similarity]:
        return {pair: one.fit.pose for pair, one in self.verdicts.items() if one.fault is None}

    @cached_property
    def groups(self) -> list[frozenset[int]]:
        """The groups of linked stations: the reference's first, and then by size."""
        groups = set(Graph(self._accepted).groups(len(self.stations)))
        return sorted(groups, key=lambda g: (self.wanted_reference not in g, -len(g), min(g)))

    @cached_property
    def _joined_by_targets(self) -> Collection[int]:
        """The stations that a chain of links with targets joins to the reference."""
        return Graph(p for p in self._accepted if self.verdicts[p].fit.targets).paths(
            self._reference
        )

    @cached_property
    def _reference(self) -> int:
        return min(self.groups[0]) if self.wanted_reference is None else self.wanted_reference

    def _placement(self, node: int, solution: Solution, looped: bool) -> Placement:
        number, group = next((n, group) for n, group in enumerate(self.groups) if node in group)
        transform, covariance = solution.placed(node) if number == 0 else _UNKNOWN
        reason = self._reason(node, group, looped)
        return Placement(
            self.names[node], number == 0, transform, covariance, number, looped, reason
        )

    def _link(self, pair: Edge, link: Measured, misclosure: float) -> Link:
        verdict, voxel = self.verdicts[pair], self._frames.voxel(pair[1])
        change = self._frames.step_in_files(link.pose, *pair)
        return Link(
            transform=self._frames.in_files(link.pose, *pair),
            accepted=verdict.fault is None,
            reason=verdict.reason,
            overlap=evidence.overlap(verdict.fit.pose, *(self.stations[end] for end in pair)),
            rmse=verdict.fit.rmse * voxel,
            covariance=change @ link.covariance @ change.T,
            voxel=voxel,
            iterations=verdict.fit.iterations,
            source=self.names[pair[0]],
            target=self.names[pair[1]],
            checked_by_loop=bool(np.isfinite(misclosure)),
            misclosure=misclosure * voxel,
        )

    def _reason(self, node: int, group: frozenset[int], looped: bool) -> str:
        if node == self._reference:
            return "it is the reference"
        if self._reference in group:
            return self._grounds(node, looped)
        if self.stations[node].is_blank:
            return "it has next to no surface at the survey's voxel: check its unit"
        outward = [p for p in self.verdicts if (p[0] in group) != (p[1] in group)]
        why = "no other station has a surface to match it with"
        if best := min(outward, key=lambda pair: self.verdicts[pair].fit.cost, default=None):
            why = f"{' on '.join(self.names[end] for end in best)}: {self.verdicts[best].fault}"
        if len(group) == 1:
            return why
        return f"in a separate group of {len(group)} stations, whose best try was {why}"

    def _grounds(self, node: int, looped: bool) -> str:
        links = [self.verdicts[pair] for pair in self._accepted if node in pair]
        searched = any(not link.expected for link in links)
        grounds = ["no other place fits as well" if searched else "it fits where it was expected"]
        by_targets = node in self._joined_by_targets
        grounds += [BY_TARGETS] if by_targets else []
        grounds += [] if looped or by_targets else ["it hangs on a link that no loop checks"]
        grounds += [] if any(link.fit.viewpoints for link in links) else [NOT_CHECKED]
        return "; ".join(grounds)
