"""Stations that share only two targets, and so can hinge about them unless they stood plumb."""

from dataclasses import replace

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.network.analysis.components import Component
from cloudreg.geodesy.network.level import MOST_LEAN, level_links
from cloudreg.geodesy.network.links import LEVEL
from cloudreg.geodesy.network.observations import Observations
from cloudreg.geodesy.network.solving import Solution, problem_of, solve
from cloudreg.geodesy.network.start import Beginning, begin
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS

_MOST_TRIES = 4


def solve_by_level(
    seen: Observations,
    controlled: bool,
    model: str,
    reference: int | None,
    plain: Beginning,
    keep_all: bool,
) -> tuple[Beginning, Solution] | None:
    """The network with its stations' level observed, if that places more and the data bear it out.

    They bear it out for a station if the others check both of its tilts, as a ring does.

    Args:
        plain: What the targets place without level.
    """
    if len(plain.world.poses) == len(seen.stations) or not MODELS[model].tilts:
        return None
    upright = "levelled-scale" if MODELS[model].scales else "levelled"
    for _ in range(_MOST_TRIES):
        begun = begin(seen, controlled, upright, reference)
        if begun.held is None and not _control_fixes_datum(begun, model):
            begun = replace(begin(seen, False, upright, reference), doubts=plain.doubts)
            begun = replace(begun, seen=replace(seen, control=seen.control * np.nan))
        more = begun.world.poses.keys() - plain.world.poses.keys()
        if len(begun.world.poses) < len(plain.world.poses) or not more:
            return None
        problem = problem_of(begun, model)
        # A first guess at a tilt's error: what a target's own would give over the usual distance.
        reach = np.median(np.linalg.norm(seen.points - problem.pivots[seen.station], axis=1))
        sigma = float(np.median(seen.sigmas) / max(reach, 1e-30))
        links = level_links(begun.world.poses, np.eye(3)[2], sigma)
        try:
            solution = solve(
                replace(problem, links=links, components={LEVEL: Component(sigma)}), keep_all
            )
        except CloudregError:
            return None
        lean = solution.components.values[LEVEL] * np.sqrt(solution.found.overall.variance)
        if not lean < MOST_LEAN:
            return None
        unchecked = links.source[solution.found.link_quality.unchecked]
        if not (loose := [station for station in unchecked if station in more]):
            note = (
                f"the stations are taken as levelled, which they are within {np.degrees(lean):.2g}°"
            )
            return replace(begun, notes=[*begun.notes, note]), solution
        seen = seen.only(~np.isin(seen.station, loose))
        if not len(seen.station):
            break
    return None


def _control_fixes_datum(begun: Beginning, model: str) -> bool:
    """Whether it does so by itself. Only then does it show that its z axis is the plumb line."""
    targets, places = list(begun.world.points), np.array(list(begun.world.points.values()))
    rows = differential.design(places - places.mean(0), MODELS[model])
    return differential.fixes_all(rows[np.isfinite(begun.seen.control[targets])], MODELS[model])
