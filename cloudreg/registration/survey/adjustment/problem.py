"""A survey as a problem for the adjustment of `geodesy`, in the files' own coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cloudreg.geodesy import differential
from cloudreg.geodesy.network import level
from cloudreg.geodesy.network.analysis.components import Component
from cloudreg.geodesy.network.instrument import CloudSums, Instrument
from cloudreg.geodesy.network.links import CLOUDS, LEVEL, RIGID, Links
from cloudreg.geodesy.network.observations import LISTED
from cloudreg.geodesy.network.solving import Problem
from cloudreg.geodesy.network.start import Group
from cloudreg.io.scanner import SIZE
from cloudreg.registration import limits
from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.adjustment import naming
from cloudreg.registration.survey.adjustment.distances import WEDGES
from cloudreg.registration.survey.adjustment.measuring import Measured
from cloudreg.registration.survey.holding import Holding
from cloudreg_kernels.core.models import MODELS, Model
from cloudreg_kernels.core.transforms import Similarity

_RIGIDLY = 1e-5, 1e-7  # voxels and radians; stiffer links would swamp the others' digits


@dataclass(frozen=True, eq=False)
class Frames:
    """The way between the stations' voxels and their files."""

    stations: Sequence[Station]
    model: Model

    @cached_property
    def centroids(self) -> np.ndarray:
        return np.array([station.scan.centroid for station in self.stations])

    def voxel(self, node: int) -> float:
        """The survey's voxel, in that file's unit."""
        return float(1 / self.stations[node].from_file.scale)

    def in_files(self, pose: Similarity, source: int, target: int) -> Similarity:
        if source == target:
            return Similarity.identity()
        found = self.stations[target].from_file.inverse() @ pose @ self.stations[source].from_file
        ours, theirs = (self.stations[node].scan.unit.metres for node in (source, target))
        return found if self.model.scales else replace(found, scale=np.float64(ours / theirs))

    def in_voxels(self, transform: Similarity, source: int, target: int) -> Similarity:
        return (
            self.stations[target].from_file @ transform @ self.stations[source].from_file.inverse()
        )

    def step_in_files(self, pose: Similarity, source: int, target: int) -> np.ndarray:
        """The matrix that restates a step of the pose as one about the source file's centroid."""
        change = differential.about(pose.apply(self.stations[source].centroid) - pose.translation)
        change[:3] *= self.voxel(target)
        return change


def survey_problem(
    frames: Frames,
    names: Sequence[str],
    links: Mapping[Edge, Measured],
    poses: Mapping[int, Similarity],
    reference: int,
    holding: Holding,
    instrument: Instrument,
) -> Problem:
    """The network of the stations that have rough `poses`, in the reference's voxels.

    Args:
        holding: The stations that must stay, the reference among them. If there are none, the
            network is free.
    """
    seen, held = naming.observations(frames.stations, names, [poses]), holding.poses
    links = {pair: link for pair, link in links.items() if not held.keys() >= set(pair)}
    voxel, components = (
        frames.voxel(reference),
        {CLOUDS: Component(1.0, is_stated=True)} if links else {},
    )
    variances = seen.sigmas**2
    for kind in dict.fromkeys(seen.kinds):
        own = seen.kinds == kind
        unstated = kind == LISTED and not seen.sigmas[own].any()
        components[kind] = Component(
            voxel * (limits.UNSTATED_SIGMA if unstated else limits.TARGET_SLACK / 3)
        )
        variances[own] += components[kind].expected ** 2
    start = Group({node: frames.in_files(pose, node, reference) for node, pose in poses.items()})
    if held:
        start = Group(
            {node: held[reference] @ pose for node, pose in start.poses.items()} | {**held}
        )
    for station, target, point in zip(seen.station, seen.target, seen.points):
        start.points.setdefault(int(target), start.poses[station].apply(point))
    name = next(name for name, model in MODELS.items() if model == frames.model)
    places = np.reshape([start.points[target] for target in range(len(seen.ids))], (-1, 3))
    reach = naming.reach(frames.stations) * voxel * float(start.poses[reference].scale)
    ids = holding.ids_at(places, seen.ids, LISTED in seen.kinds, reach)
    seen = replace(seen, ids=ids, sigmas=np.sqrt(variances))
    datum, observed = None if held else reference, _links(frames, links)
    instrument = replace(instrument, in_clouds=_in_clouds(links, len(names)))
    return Problem(
        seen, start, frames.centroids, datum, name, observed, components, list(held), instrument
    )


def with_level(problem: Problem, stations: Sequence[Station]) -> Problem:
    """The problem with the stations' level observed, if their starting poses bear that out."""
    poses = {
        node: pose for node, pose in problem.start.poses.items() if stations[node].has_viewpoint
    }
    if not MODELS[problem.model].tilts or (plumb := level.plumb_stations(poses)) is None:
        return problem
    nodes, up = plumb
    if problem.held is None:  # the control's z axis is then the plumb line, or it is not known
        if np.linalg.norm(up - [0, 0, 1]) > level.MOST_LEAN:
            return problem
        up = np.eye(3)[2]
    links = level.level_links({node: poses[node] for node in nodes}, up, limits.COMPENSATOR)
    components = {**problem.components, LEVEL: Component(limits.COMPENSATOR)}
    return replace(problem, links=problem.links.plus(links), components=components)


def as_one_block(problem: Problem, first: int, voxel: float) -> Problem:
    """The problem with its fixed stations free to move, but only together with the `first`."""
    poses, others = problem.start.poses, [node for node in problem.fixed if node != first]
    if not others:
        return replace(problem, fixed=())
    relative = differential.concatenated((poses[first].inverse() @ poses[k])[None] for k in others)
    sigmas = np.repeat([_RIGIDLY[0] * voxel / poses[first].scale, _RIGIDLY[1]], [3, 4])
    root = np.diag(np.isin(np.arange(7), MODELS[problem.model].free) / sigmas)
    ends, roots = np.c_[others, [first] * len(others)], np.tile(root, (len(others), 1, 1))
    links = problem.links.plus(Links.plain(RIGID, ends, relative, roots))
    return replace(problem, links=links, fixed=())


def _links(frames: Frames, links: Mapping[Edge, Measured]) -> Links:
    if not links:
        return Links()
    poses = [frames.in_files(link.pose, *pair)[None] for pair, link in links.items()]
    changes = np.array([frames.step_in_files(link.pose, *pair) for pair, link in links.items()])
    roots = np.array([link.root for link in links.values()]) @ np.linalg.inv(changes)
    by_scanner = changes @ np.array([link.by_scanner for link in links.values()])
    ends, errors = np.array(list(links)), np.array([link.errors for link in links.values()])
    wedges = ends[..., None, None] * errors.shape[2] + np.arange(errors.shape[2])[:, None]
    columns = 7 * np.arange(len(ends))[:, None, None, None] + np.arange(7)
    places = (np.broadcast_to(index, errors.shape).ravel() for index in (wedges, columns))
    shared = sparse.csr_array((errors.ravel(), tuple(places)))
    own = Links.plain(CLOUDS, ends, differential.concatenated(poses), roots)
    return replace(own, shared=shared, by_scanner=by_scanner)


def _in_clouds(links: Mapping[Edge, Measured], stations: int) -> CloudSums:
    sums = np.zeros((stations, WEDGES, SIZE, SIZE + 1))
    for pair, link in links.items():
        sums[list(pair)] += 0 if link.bending is None else link.bending
    sums = np.concatenate(sums)
    return CloudSums(sums[..., :-1], sums[..., -1])
