"""Which of a survey's targets its control points are: by their ids, or else by their geometry."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from cloudreg.geodesy.control.matching import Pairs, near_misses
from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.control.solving import NoFit, solve_pairs
from cloudreg.geodesy.control.unnamed import match_control, with_nearest
from cloudreg.geodesy.network.observations import LISTED
from cloudreg.io.names import listing
from cloudreg.registration import limits
from cloudreg.registration.survey.adjustment import naming
from cloudreg.registration.survey.placing import Registration
from cloudreg_kernels.core.models import MODELS, Model
from cloudreg_kernels.core.transforms import Similarity


def tie_model(model: Model) -> str:
    """A survey may always turn onto control, but tilts and scales only if its stations may."""
    return next(name for name, kind in MODELS.items() if kind == replace(model, turns=True))


def unstated_sigma(free: Registration) -> float:
    """The first guess at the standard deviation of control that states none."""
    return limits.UNSTATED_SIGMA * free.survey.voxel


def targets_of_control(
    control: Control, free: Registration, names: Mapping[str, str]
) -> tuple[np.ndarray, list[str]]:
    """For each control point, the number of its target or -1; and notes.

    Args:
        names: The id of the target of some of the points, which is the user's word.
    """
    network, seen = free.network, free.solution.problem.seen
    numbers = np.array([seen.ids.index(name) for name in network.ids], int)
    if not len(numbers):
        unit = "" if free.unit.is_stated else ", or give --unit if the scans are not in metres"
        raise NoFit(f"no target was found in the placed stations; list them with --targets{unit}")
    is_listed, model = LISTED in seen.kinds, MODELS[tie_model(MODELS[network.model])]
    if unknown := [name for name in names.values() if name not in network.ids]:
        raise NoFit(f"the edits name {listing(unknown)}, and no placed station has such a target")
    named = np.array([network.ids.index(names[x]) if x in names else -1 for x in control.ids])
    taken = set(names.values())
    rows = {x: row for row, x in enumerate(network.ids) if is_listed and x not in taken}
    found = np.where(named >= 0, named, [rows.get(name, -1) for name in control.ids])
    hints, gate = near_misses(control.ids, rows), naming.reach(free.stations) * free.survey.voxel
    if np.count_nonzero(named >= 0) >= model.min_points:
        pairs = pairs_of(control, np.where(named >= 0, numbers[named], -1), free)
        motion = cast(Similarity, solve_pairs(pairs, tie_model(model)).transform)
        known = found if _may_be_named(control, found, free) else named
        found = with_nearest(control.points, motion.apply(network.points), gate, known)
    elif np.count_nonzero(found >= 0) < model.min_points or not _may_be_named(control, found, free):
        reference = free.stations[free.reference]
        try:
            found = match_control(
                control.points,
                network.points,
                control.ids,
                gate,
                unstated_sigma(free),
                reference.stands_on_z and not control.upside_down,
                named,
            )
            hints = [
                "the control is matched by its geometry, since the ids do not match"
            ] * is_listed
        except NoFit as error:
            if np.count_nonzero(found >= 0) < model.min_points:
                raise NoFit("; ".join([str(error), *hints])) from None
    return np.where(found >= 0, numbers[found], -1), hints


def _may_be_named(control: Control, rows: np.ndarray, free: Registration) -> bool:
    """Whether the targets with the control's ids lie as it does. Both lists may count from T1."""
    ours, theirs = control.points[rows >= 0][:64], free.network.points[rows[rows >= 0]][:64]
    one, other = (np.linalg.norm(points[:, None] - points, axis=-1) for points in (ours, theirs))
    known = np.isfinite(one) & (one > 0)
    agree = np.abs(one - other)[known] < free.survey.voxel + 0.01 * one[known]
    return not known.any() or agree.mean() > 0.25


def pairs_of(control: Control, targets: np.ndarray, free: Registration) -> Pairs:
    """The free survey's targets and their control, in the control's order."""
    rows, seen = np.flatnonzero(targets >= 0), free.solution.problem.seen
    own = [free.network.ids.index(seen.ids[target]) for target in targets[rows]]
    sigmas = np.nan_to_num(control.sigmas[rows], nan=unstated_sigma(free))
    places = free.network.points[own].reshape(-1, 3)
    return Pairs(
        [control.ids[row] for row in rows],
        places,
        control.points[rows],
        np.full_like(sigmas, unstated_sigma(free)),
        sigmas,
        [],
    )
