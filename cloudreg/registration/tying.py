"""Putting a survey on control: the control joins its adjustment, and takes out its drift."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.control.adjusting import LOOSEST_ROTATION, ControlFit, NoFit, solve_pairs
from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.control.slips import scale_slip, slips, turned_over
from cloudreg.geodesy.network.analysis.components import Component, Tests
from cloudreg.geodesy.network.observations import CONTROL, LISTED, Observations, gather
from cloudreg.geodesy.network.solving import Problem, Solution, solve
from cloudreg.geodesy.network.start import Group
from cloudreg.geodesy.quality import GlobalTest, Quality
from cloudreg.io.names import listing
from cloudreg.io.units import Unit
from cloudreg.outcomes import Survey
from cloudreg.registration import limits
from cloudreg.registration.matching import pairs_of, targets_of_control, tie_model, unstated_sigma
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.survey.adjustment.problem import with_level
from cloudreg.registration.survey.placing import Registration
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS, Model
from cloudreg_kernels.core.transforms import Similarity

_RIGIDLY = 1e-7  # radians: the error of a rotation that the stations' model does not allow


@dataclass(frozen=True, eq=False)
class Tie:
    registration: Registration  # in the control's frame, if there is a fit
    fit: ControlFit | None
    notes: list[str]
    doubts: list[str]
    remarks: Sequence[str] = ()  # what the result rests on that nothing has tested
    by_hand: Sequence[str] = ()  # the stations whose places were chosen by edits


def read_targets(targets: Path, stations: Sequence[str]) -> Observations:
    """Read a list of targets. Call it first, so that a wrong name costs no registration."""
    seen = gather(targets, None, None, None, None)
    names = [name if name in stations else Path(name).stem for name in seen.stations]
    if unknown := [given for given, name in zip(seen.stations, names) if name not in stations]:
        raise CloudregError(
            f"{targets}: its column `station` must name the stations ({listing(stations)}), "
            f"not {listing(unknown)}"
        )
    return replace(seen, stations=names)


def check_control(control: Control, checks: Collection[str], model: Model) -> None:
    """Refuse control that could not fix the datum, whatever the survey turns out to be."""
    if unknown := [name for name in checks if name not in control.ids]:
        raise CloudregError(f"{control.path}: has no check point {listing(unknown)}")
    name = tie_model(model)
    known = np.isfinite(control.points[[own not in checks for own in control.ids]])
    if known.sum() < len(MODELS[name].free) or known.any(1).sum() < MODELS[name].min_points:
        besides = " besides the check points" if checks else ""
        raise CloudregError(f"{control.path}: has too few points{besides} to fix the {name} model")


def tie(free: Registration, control: Control, checks: Collection[str]) -> Tie:
    """Adjust the survey again, with the control. If that cannot be done, the survey stays free."""
    model, fixed = tie_model(MODELS[free.solution.problem.model]), free.solution.problem.fixed
    unit, factor = _unit_on(control, free, MODELS[model].scales)
    try:
        # They are matched in the survey's unit.
        ours = replace(control, points=control.points / factor, sigmas=control.sigmas / factor)
        targets, notes = targets_of_control(ours, free)
        pairs = pairs_of(ours, targets, free)
        used = pairs.only(np.array([name not in checks for name in pairs.ids], bool))
        body = solve_pairs(used, model)
        motion = replace(IDENTITY, scale=np.float64(factor)) @ cast(Similarity, body.transform)
        if fixed:
            moves = np.linalg.norm(motion.apply(used.source) - used.source, axis=1)
            if moves.max() > limits.MOST_MISS * free.survey.voxel:
                raise NoFit("the held stations are not in its frame")
            motion, model = IDENTITY, free.solution.problem.model
        # A projection's scale would make the outermost points look like blunders.
        scaled = None if MODELS[model].scales else scale_slip(used, free.unit)
        is_cause = scaled is not None and scaled[0] > limits.SAME_TARGET * unstated_sigma(free)
        problem = _on_control(free, control, targets, checks, motion, model)
        solution = solve(problem, keep_all=is_cause)
        # Only once the control is clean does it show whether its z axis is the plumb line.
        if (levelled := with_level(solution.restarted(), free.stations)).links is not problem.links:
            solution = solve(levelled, keep_all=is_cause)
    except CloudregError as error:
        doubt = f"the survey is NOT tied to the control in {control.path}: {error}"
        return Tie(free, None, control.notes, [doubt])

    fit = _control_fit(solution, replace(pairs, target=pairs.target * factor), checks, free)
    lengths = np.linalg.norm(np.nan_to_num(body.quality.residuals), axis=1)
    slipped = [slip.text for slip in slips(used, lengths, MODELS[model]) if slip.spoils]
    notes += [*body.notes, *(slipped if fit.rejected else [])]
    doubts = [*body.doubts, *([] if fit.rejected else slipped)]
    for slip in [] if control.upside_down or fixed or doubts else turned_over(used):
        (doubts if slip.spoils else notes).append(slip.text)
    if fit.rejected and not MODELS[model].scales:  # a blunder may have hidden the scale
        scaled = scale_slip(used.only(np.isin(used.ids, fit.ids)), free.unit)
    if scaled and scaled[0] > limits.SAME_TARGET * unstated_sigma(free):
        doubts.append(scaled[1])
    elif scaled and control.grid is None:
        notes.append(scaled[1])
    stations = [
        replace(own, transform=solution.poses[node], covariance=solution.covariances[node])
        if own.placed and node not in fixed
        else own
        for node, own in enumerate(free.survey.stations)
    ]
    scale = 1.0 if fixed else float(fit.transform.scale)
    survey = replace(free.survey, stations=stations, voxel=free.survey.voxel * scale)
    doubts += _doubts(solution, fit, survey, unit)
    tied = replace(free, survey=survey, solution=solution, unit=unit)
    return Tie(tied, replace(fit, doubts=doubts), control.notes + notes, doubts)


def _unit_on(control: Control, free: Registration, scales: bool) -> tuple[Unit, float]:
    """The unit of the tied survey, and the length of the free survey's unit in that.

    A survey that states no unit is taken to be in the control's.
    """
    if control.unit is None:
        return free.unit, 1.0
    converts = free.unit.is_stated and not (scales or free.solution.problem.fixed)
    return control.unit, free.unit.metres / control.unit.metres if converts else 1.0


def _on_control(
    free: Registration,
    control: Control,
    targets: np.ndarray,
    checks: Collection[str],
    motion: Similarity,
    model: str,
) -> Problem:
    """The free survey's problem, moved onto the control and with that among its observations."""
    problem, seen = free.solution.restarted().without_level(), free.solution.problem.seen
    taken = (
        set(control.ids)
        if LISTED not in seen.kinds
        or (np.array(seen.ids, object)[targets] != control.ids)[targets >= 0].any()
        else set()
    )
    ids = [_unused(name, taken) for name in seen.ids]
    points, sigmas = seen.control.copy(), seen.control_sigmas.copy()
    for row in np.flatnonzero(targets >= 0):
        ids[targets[row]] = control.ids[row]
        if control.ids[row] not in checks:
            points[targets[row]] = control.points[row]
            sigmas[targets[row]] = np.nan_to_num(
                control.sigmas[row], nan=unstated_sigma(free) * motion.scale
            )
    start = Group()
    start.absorb(problem.start, motion)
    links = problem.links
    if model != problem.model:  # the stations may not turn against each other, but all turn as one
        links = replace(links, roots=links.roots + np.outer(np.eye(7)[6], np.eye(7)[5]) / _RIGIDLY)
    stated = Component(1.0, is_stated=bool(np.isfinite(control.sigmas).any()))
    return replace(
        problem,
        seen=replace(seen, ids=ids, control=points, control_sigmas=sigmas),
        start=start,
        held=None,
        model=model,
        links=links,
        components={**problem.components, CONTROL: stated},
    )


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "x"
    return name


def _control_fit(
    solution: Solution, pairs: Pairs, checks: Collection[str], free: Registration
) -> ControlFit:
    """The control's part of the adjustment, as a fit from the reference station's coordinates."""
    found, reference = solution.found, free.reference
    network, pose = solution.network([], [], []), solution.poses[reference]
    adjusted = network.points[[network.ids.index(name) for name in pairs.ids]]
    pairs = replace(pairs, source=pose.inverse().apply(adjusted))
    tested = {
        name: row
        for row, (station, name) in enumerate(found.labels)
        if row >= len(found.system.seen.station)
    }
    used = pairs.only(np.array([name in tested for name in pairs.ids], bool))
    rows, tests = [tested[name] for name in used.ids], Tests.of(found)
    quality = Quality(**{key: value[rows] for key, value in vars(found.quality).items()})
    factor, is_stated = (
        solution.components.values[CONTROL],
        solution.components.kinds[CONTROL].is_stated,
    )
    squares = (
        float(tests.squares[rows].sum())
        * factor**2
        * (1 if is_stated else unstated_sigma(free) ** 2)
    )
    overall = GlobalTest(squares, round(float(tests.redundancy[rows].sum())), is_stated)
    arm = pose.scale * pose.rotation @ (used.source.mean(0) - solution.problem.pivots[reference])
    covariance = (
        differential.about(arm) @ solution.covariances[reference] @ differential.about(arm).T
    )
    misfits = dict(zip(pairs.ids, pairs.target - adjusted))
    rejected = [r.id for r in solution.rejected if r.station == CONTROL and r.id in misfits]
    return ControlFit(
        solution.problem.model,
        pose,
        covariance,
        overall,
        used,
        quality,
        checks={name: misfits[name] for name in checks if name in misfits},
        rejected={name: misfits[name] for name in rejected},
    )


def _doubts(solution: Solution, fit: ControlFit, survey: Survey, unit: Unit) -> list[str]:
    doubts = []
    if fit.overall.failed:
        doubts.append(
            f"the control fits {fit.sigma0:.2g} times worse than its standard deviations allow"
        )
    misses = np.linalg.norm(np.nan_to_num(fit.quality.residuals), axis=1)
    if misses.max() > limits.MOST_MISS * survey.voxel:
        doubts.append(
            f"{fit.ids[misses.argmax()]} misses its control by {unit.text(misses.max())}, more "
            "than the clouds allow"
        )
    if not max(own.rotation_sigma for own in survey.stations if own.placed) < LOOSEST_ROTATION:
        doubts.append("the rotation is uncertain by degrees: the control is nearly on a line")
    return doubts
