"""From verdicts on pairs to placed stations, in the files' own coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cloudreg.outcomes import NOWHERE, Link, Placement, Survey
from cloudreg.registration.pair import evidence
from cloudreg.registration.pair.verdict import NOT_CHECKED, Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import joint, loops
from cloudreg.registration.survey.adjustment import Adjustment, Estimate
from cloudreg.registration.survey.graph import Edge, Graph, pose_along
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

_UNKNOWN = Estimate(NOWHERE, np.full((7, 7), np.nan))


@dataclass(frozen=True, eq=False)
class Placing:
    stations: Sequence[Station]
    names: Sequence[str]
    verdicts: Mapping[Edge, Verdict]
    wanted_reference: int | None
    model: Model
    work: Work

    def survey(self) -> Survey:
        paths = Graph(self._accepted).paths(self._reference)
        start = {node: pose_along(path, self._accepted) for node, path in paths.items()}
        adjustment = Adjustment(self.stations, self.verdicts, self.model, self.work)
        placed, links = adjustment.run(start, self._reference)
        open_by = loops.misclosures({p: links[p].pose for p in self._accepted}, self.stations)
        looped = Graph(open_by).paths(self._reference)
        return Survey(
            [
                self._placement(
                    node, placed.get(node, _UNKNOWN), len(looped) > 1 and node in looped
                )
                for node in range(len(self.stations))
            ],
            [self._link(p, links.get(p, _UNKNOWN), open_by.get(p, np.nan)) for p in self.verdicts],
            self.names[self._reference],
            self._voxel(self._reference),
        )

    @cached_property
    def _accepted(self) -> dict[Edge, Similarity]:
        return {pair: one.fit.pose for pair, one in self.verdicts.items() if one.fault is None}

    @cached_property
    def _groups(self) -> list[frozenset[int]]:
        """The groups of linked stations: the reference's first, and then by size."""
        groups = set(Graph(self._accepted).groups(len(self.stations)))
        return sorted(groups, key=lambda g: (self.wanted_reference not in g, -len(g), min(g)))

    @cached_property
    def _reference(self) -> int:
        return min(self._groups[0]) if self.wanted_reference is None else self.wanted_reference

    def _placement(self, node: int, estimate: Estimate, looped: bool) -> Placement:
        number, group = next((n, group) for n, group in enumerate(self._groups) if node in group)
        transform, covariance = self._in_files(estimate, node, self._reference)
        reason = self._reason(node, group, looped)
        return Placement(
            self.names[node], number == 0, transform, covariance, number, looped, reason
        )

    def _link(self, pair: Edge, estimate: Estimate, misclosure: float) -> Link:
        verdict, voxel = self.verdicts[pair], self._voxel(pair[1])
        transform, covariance = self._in_files(estimate, *pair)
        return Link(
            transform=transform,
            accepted=verdict.fault is None,
            reason=verdict.reason,
            overlap=evidence.overlap(verdict.fit.pose, *(self.stations[end] for end in pair)),
            rmse=verdict.fit.rmse * voxel,
            covariance=covariance,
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
        grounds += [] if looped else ["it hangs on a link that no loop checks"]
        grounds += [] if any(link.fit.viewpoints for link in links) else [NOT_CHECKED]
        return "; ".join(grounds)

    def _voxel(self, node: int) -> float:
        return float(1 / self.stations[node].from_file.scale)

    def _in_files(self, found: Estimate, source: int, target: int) -> tuple[Similarity, np.ndarray]:
        """The transform between two files, and its covariance about the source's centroid."""
        if source == target:
            return Similarity.identity(), found.covariance
        pose, ours = found.pose, self.stations[source]
        transform = self.stations[target].from_file.inverse() @ pose @ ours.from_file
        if not self.model.scales and np.isfinite(transform.scale):
            transform = replace(transform, scale=np.float64(1))
        change = joint.about(pose.apply(ours.centroid) - pose.translation)
        change[:3] *= self._voxel(target)
        return transform, change @ found.covariance @ change.T
