"""The adjustment of a survey in rounds: its links are measured under its poses, and solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cloudreg.geodesy.network import calibration
from cloudreg.geodesy.network.calibration import Estimate
from cloudreg.geodesy.network.instrument import Instrument
from cloudreg.geodesy.network.solving import Problem, Solution, solve
from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.survey import stretching
from cloudreg.registration.survey.adjustment.measuring import Measured, Measuring
from cloudreg.registration.survey.adjustment.problem import Frames, survey_problem, with_level
from cloudreg.registration.survey.holding import Holding
from cloudreg_kernels.core.transforms import Similarity


@dataclass(frozen=True, eq=False)
class Adjuster:
    measuring: Measuring
    names: Sequence[str]
    reference: int
    held: Holding
    left: np.ndarray  # of the scanner's errors, as `Instrument` has it

    def roughly(
        self, links: Mapping[Edge, Measured], start: Mapping[int, Similarity]
    ) -> dict[int, Similarity]:
        """The poses of the files, with each link at its own best pose and with no tests.

        That comes first, since a long loop may be open by more than ICP bears.
        """
        return self._problem(
            {pair: links[pair] for pair in self._among(start)}, start
        ).least_squares()

    def under(self, first: Mapping[int, Similarity]) -> "Round":
        """The adjustment, with the links' points paired under these poses of the files."""
        back = self.held.poses.get(self.reference, IDENTITY).inverse()
        poses = {k: self._frames.in_voxels(back @ x, k, self.reference) for k, x in first.items()}
        relative = {(a, b): poses[b].inverse() @ poses[a] for a, b in self._among(poses)}
        links = self.measuring.at(relative, tests_scanner=True)
        solution = solve(with_level(self._problem(links, poses), self.measuring.stations))
        return Round(self, solution, stretching.stretches(links))

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self.measuring.stations, self.measuring.model)

    def _among(self, poses: Mapping[int, Similarity]) -> list[Edge]:
        return [
            x for x, own in self.measuring.verdicts.items() if own.fault is None and x[0] in poses
        ]

    def _problem(self, links: Mapping[Edge, Measured], poses: Mapping[int, Similarity]) -> Problem:
        scans = enumerate(own.scan for own in self.measuring.stations)
        instrument = Instrument(
            {k: x.mount for k, x in scans if x.mount}, self.measuring.removed, self.left
        )
        return survey_problem(
            self._frames, self.names, links, poses, self.reference, self.held, instrument
        )


@dataclass(frozen=True, eq=False)
class Round:
    adjuster: Adjuster
    solution: Solution
    stretches: dict[int, float]  # of the stations that their links find too large or too small

    @cached_property
    def in_scanner(self) -> Estimate | None:
        """The scanner's errors that are still in the points, if they are significant."""
        removed = self.adjuster.measuring.removed
        return self.settled().against(removed) if self._estimate.is_significant else None

    @property
    def covering(self) -> Solution:
        """The solution, with a precision that covers those."""
        if self.in_scanner is None:
            return self.solution
        return self.solution.left_with(
            np.c_[self.adjuster.left, self.in_scanner.left(is_removed=False)]
        )

    def settled(self) -> Estimate:
        """The errors, from clouds that they have corrected: robust weights shrink a first try."""
        last = self
        for _ in range(calibration.ROUNDS - 1):
            measuring = replace(self.adjuster.measuring, removed=last._estimate.values)
            poses = {k: last.solution.placed(k)[0] for k in self.solution.problem.start.poses}
            last = replace(self.adjuster, measuring=measuring).under(poses)
        return last._estimate

    @cached_property
    def _estimate(self) -> Estimate:
        return calibration.estimate(self.solution)
