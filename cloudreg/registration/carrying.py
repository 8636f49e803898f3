"""What a held survey hands on to the one that continues it: its precision and its targets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import cKDTree

from cloudreg.geodesy import differential
from cloudreg.geodesy.network.outcome import Network
from cloudreg.geodesy.quality import diagonal
from cloudreg.io.saved.held import HeldTargets
from cloudreg.registration.survey.adjustment import naming
from cloudreg.registration.survey.holding import Holding
from cloudreg.registration.survey.placing import Registration

_NEAREST = 8  # held stations, whose errors a new one takes on


class _Frame(NamedTuple):
    """The held stations' centroids and covariances."""

    places: np.ndarray
    covariances: np.ndarray
    voxel: float

    @classmethod
    def of(cls, done: Registration, held: Holding) -> "_Frame":
        covariances = np.nan_to_num([np.asarray(held.records[node].covariance) for node in held])
        return cls(np.array([_place(done, node) for node in held]), covariances, done.survey.voxel)

    def covariance_at(self, place: np.ndarray) -> np.ndarray:
        """Shape (7, 7). Neighbours share most of their errors, so theirs are averaged."""
        arms = place - self.places
        squares = np.sum(arms**2, 1) + self.voxel**2
        near = np.argsort(squares)[:_NEAREST]
        levers = differential.about(arms[near])
        return np.average(levers @ self.covariances[near] @ levers.mT, 0, 1 / squares[near])


def carried_on(done: Registration, held: Holding) -> tuple[Registration, Network]:
    """The survey and all its targets, with precisions in the frame, not against held stations."""
    if not held.records:
        return done, done.network
    frame = _Frame.of(done, held)
    stations = [
        replace(own, covariance=own.covariance + frame.covariance_at(_place(done, node)))
        if own.placed and node not in held
        else own
        for node, own in enumerate(done.survey.stations)
    ]
    done = replace(done, survey=replace(done.survey, stations=stations))
    return done, _all_targets(done, held.targets, frame)


def _all_targets(done: Registration, old: HeldTargets, frame: _Frame) -> Network:
    """The survey's targets, with the held ones as they were delivered, seen again or not."""
    network = done.network
    reach, rows = naming.reach(done.stations) * done.survey.voxel, dict[str, int]()
    gaps = cKDTree(network.points).query(old.points)[0] if network.ids else [np.inf] * len(old.ids)
    seen = {name: row for row, name in enumerate(network.ids)}
    for row, name in enumerate(old.ids):
        is_same = name in seen and math.dist(network.points[seen[name]], old.points[row]) < reach
        if is_same or (name not in seen and gaps[row] > reach):  # or it has another id now
            rows[name] = row
    ids = [*rows, *(name for name in network.ids if name not in rows)]
    kept, new = list(rows.values()), np.array([seen[name] for name in ids[len(rows) :]], int)
    carried = [frame.covariance_at(point)[:3, :3] for point in network.points[new]]
    besides = np.concatenate([diagonal(old.sigmas[kept] ** 2), np.reshape(carried, (-1, 3, 3))])
    adjusted = np.concatenate([np.zeros((len(kept), 3, 3)), network.covariances[new]])

    def covariance(some: np.ndarray) -> np.ndarray:
        full, is_new = block_diag(*besides[some]), some >= len(kept)
        if is_new.any():
            own = np.flatnonzero(is_new.repeat(3))
            full[np.ix_(own, own)] += network._covariance(new[some[is_new] - len(kept)])
        return full

    points = np.vstack([old.points[kept], network.points[new]])
    return replace(
        network, ids=ids, points=points, covariances=adjusted + besides, _covariance=covariance
    )


def _place(done: Registration, node: int) -> np.ndarray:
    return np.asarray(done.survey.stations[node].transform.apply(done.stations[node].scan.centroid))
