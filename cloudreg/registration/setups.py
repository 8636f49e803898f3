"""Stations that stood over control points: each sights its point, straight below the scanner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cloudreg.geodesy.control.solving import NoFit
from cloudreg.geodesy.network.analysis.components import Component
from cloudreg.geodesy.network.observations import SET_UP
from cloudreg.geodesy.network.solving import solve
from cloudreg.io.saved.edits import SetUp
from cloudreg.io.units import typed_length
from cloudreg.registration.survey.placing import Registration

_CENTRING = 0.001  # metres: the first guess at the standard deviation of a plummet and a tape


def target_id(setup: SetUp) -> str:
    """What the point is called until the control gives it its name."""
    return f"the point {setup.over}"


def with_setups(free: Registration, setups: Sequence[SetUp], up: np.ndarray | None) -> Registration:
    """The survey with those sightings, whose stations must be placed.

    Args:
        up: The plumb line in the survey's frame. By default, it is each station's z axis.
    """
    if not setups:
        return free
    problem = free.solution.restarted()
    seen, start = problem.seen, problem.start
    ids = list(dict.fromkeys([*seen.ids, *map(target_id, setups)]))
    targets, points = [ids.index(target_id(own)) for own in setups], []
    for own, target in zip(setups, targets):
        scan, pose = free.stations[own.station].scan, start.poses[own.station]
        if not scan.has_viewpoint:
            raise NoFit(f"the scanner's place is not known for {seen.stations[own.station]}")
        height = typed_length("height", own.height, free.unit) / pose.scale
        points.append(scan.centre - height * (np.eye(3)[2] if up is None else up @ pose.rotation))
        start.points.setdefault(target, pose.apply(points[-1]))
    sigma, more = _CENTRING / free.unit.metres, ((0, len(ids) - len(seen.ids)), (0, 0))
    seen = replace(
        seen,
        ids=ids,
        station=np.r_[seen.station, [own.station for own in setups]],
        target=np.r_[seen.target, targets],
        points=np.vstack([seen.points, points]),
        sigmas=np.vstack([seen.sigmas, np.full((len(setups), 3), sigma)]),
        kinds=np.r_[seen.kinds, np.full(len(setups), SET_UP, object)],
        control=np.pad(seen.control, more, constant_values=np.nan),
        control_sigmas=np.pad(seen.control_sigmas, more),
    )
    components = {**problem.components, SET_UP: Component(sigma)}
    return replace(free, solution=solve(replace(problem, seen=seen, components=components)))
