"""The steps of the joint adjustment: each link by itself, then all stations together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.registration.pair.poses import IDENTITY, distance
from cloudreg.registration.pair.verdict import Verdict, free_motions
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey import joint
from cloudreg.registration.survey.graph import Edge, Graph
from cloudreg.registration.survey.joint import Equations, Poses
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

# Each way, for each link. A station with few links has more points in each.
_LEAST_POINTS, _POINTS_A_STATION = 4096, 16_384
_MOST_ROUNDS, _SETTLED = 4, 0.01  # of ICP for one link, and voxels RMS that it may still move


@dataclass(frozen=True, eq=False)
class Estimate:
    pose: Similarity
    covariance: np.ndarray  # (7, 7), of the parameters of `Chart`


@dataclass(frozen=True, eq=False)
class Adjustment:
    stations: Sequence[Station]
    verdicts: Mapping[Edge, Verdict]
    model: Model
    work: Work

    def run(self, start: Poses, fixed: int) -> tuple[dict[int, Estimate], dict[Edge, Estimate]]:
        """Adjust, and return the estimates of the stations in `start` and of every link."""
        found = {pair: one.fit.pose for pair, one in self.verdicts.items()}
        own = self._observe(found, start)
        links = {pair: self._alone(pair, ways) for pair, ways in own.items()}
        for _ in range(_MOST_ROUNDS):  # on sparse surfaces, a look-up finds poorer partners
            moved = {
                pair: links[pair].pose
                for pair in self._accepted()
                if distance(links[pair].pose, own[pair][0].pose, self.stations[pair[0]].sampled)
                > _SETTLED
            }
            own |= self._observe(moved, start)
            links |= {pair: self._alone(pair, own[pair]) for pair in moved}
        used = [pair for pair in self._accepted() if pair[0] in start]
        if not used:
            return {fixed: Estimate(IDENTITY, np.zeros((7, 7)))}, links

        # With each link at its own pose first: a long loop may be open by more than ICP bears.
        poses = joint.solve([way for pair in used for way in own[pair]], start, fixed, self.model)
        again = self._observe({(a, b): poses[b].inverse() @ poses[a] for a, b in used}, poses)
        equations = [way for ways in again.values() for way in ways]
        poses = joint.solve(equations, poses, fixed, self.model)
        factor = self._variance_factor({pair: links[pair] for pair in used}, poses)
        covariances = joint.covariances(equations, poses, fixed, self.model)
        return {node: Estimate(poses[node], factor * covariances[node]) for node in poses}, links

    def _accepted(self) -> list[Edge]:
        return [pair for pair, verdict in self.verdicts.items() if verdict.fault is None]

    def _observe(
        self, links: Mapping[Edge, Similarity], poses: Poses
    ) -> dict[Edge, list[Equations]]:
        neighbours = Graph(self._accepted()).neighbours

        def both_ways(pair: Edge) -> list[Equations]:
            pose, frame = links[pair], poses.get(pair[1], IDENTITY)
            fewest = max(min(len(neighbours.get(node, ())) for node in pair), 1)
            points = max(_POINTS_A_STATION >> (fewest - 1).bit_length(), _LEAST_POINTS)
            ways = (pair, pose, frame @ pose), (pair[::-1], pose.inverse(), frame)
            return [
                joint.observe(
                    (a, b), way, self.stations[a].surface, self.stations[b].surface, at, points
                )
                for (a, b), way, at in ways
            ]

        return dict(zip(links, self.work.each("adjusting all stations", both_ways, list(links))))

    def _alone(self, pair: Edge, ways: list[Equations]) -> Estimate:
        (source, target), verdict = pair, self.verdicts[pair]
        pose = ways[0].pose
        poses: Poses = {source: pose, target: IDENTITY}
        if not all(len(way.blocks) for way in ways):
            return Estimate(pose, np.full((7, 7), np.nan))
        covariance = joint.covariances(ways, poses, target, self.model)[source]
        if verdict.fault is None:
            return Estimate(joint.solve(ways, poses, target, self.model, 1)[source], covariance)
        # Noise in the normals seems to hold a direction that nothing holds.
        loose = free_motions(verdict.fit) @ joint.about(pose.translation).T
        unheld = loose.T @ loose * self.stations[source].radius ** 2
        return Estimate(pose, covariance + unheld)

    def _variance_factor(self, links: Mapping[Edge, Estimate], poses: Poses) -> float:
        """sigma0^2 of the links against the adjusted poses, and at least 1.

        Real scans bend a little, which one link cannot show and a loop does.
        """
        free, squares = list(self.model.free), 0.0
        for (a, b), link in links.items():
            gap = joint.step_between(link.pose, poses[b].inverse() @ poses[a])[free]
            squares += (
                gap @ np.linalg.pinv(link.covariance[np.ix_(free, free)], hermitian=True) @ gap
            )
        redundancy = len(free) * (len(links) - len(poses) + 1)
        return max(squares / redundancy, 1.0) if redundancy else 1.0
