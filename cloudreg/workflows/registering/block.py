"""A held survey that control has moved, with its stations exactly as they were to each other."""

from dataclasses import replace

import numpy as np

from cloudreg.outcomes import Placement
from cloudreg.registration.survey.holding import Holding
from cloudreg.registration.tying import Tie
from cloudreg.workflows.registering.inputs import Stations

_MOVED = "it is held, and moved onto the control with the others as one block"


def moved_onto_control(
    tie: Tie, stations: Stations, held: Holding
) -> tuple[Tie, Stations, Holding]:
    """All three with the motion that the adjustment gave the reference, applied to every matrix."""
    assert stations.held
    done = tie.registration
    motion = done.solution.poses[done.reference] @ held.poses[done.reference].inverse()
    survey = stations.held.moved(np.asarray(motion.matrix), done.unit)
    records = {node: survey.stations[own.name] for node, own in held.records.items()}
    held = replace(held, records=records, targets=survey.targets)

    def placement(node: int, own: Placement) -> Placement:
        if node not in held:
            return own
        exact = held.placement(node, own.name, own.checked_by_loop)
        covariance = np.nan_to_num(exact.covariance) + done.solution.covariances[node]
        return replace(exact, covariance=covariance, reason=_MOVED)

    placed = [placement(*item) for item in enumerate(done.survey.stations)]
    done = replace(done, survey=replace(done.survey, stations=placed))
    return replace(tie, registration=done), replace(stations, held=survey), held
