"""Putting a survey on control: the control joins its adjustment, and takes out its drift."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.control.slips import no_heights, scale_slip, slips, turned_over
from cloudreg.geodesy.control.solving import ControlFit, NoFit, solve_pairs
from cloudreg.geodesy.network import findings
from cloudreg.geodesy.network.analysis.components import Component
from cloudreg.geodesy.network.observations import CONTROL, LISTED, Observations, gather
from cloudreg.geodesy.network.solving import Problem, solve
from cloudreg.geodesy.network.start import Group
from cloudreg.io.names import listing
from cloudreg.io.saved.edits import Edits
from cloudreg.io.units import Unit
from cloudreg.registration import limits, setups, tied
from cloudreg.registration.matching import pairs_of, targets_of_control, tie_model, unstated_sigma
from cloudreg.registration.pair.poses import IDENTITY
from cloudreg.registration.survey.adjustment.problem import as_one_block, with_level
from cloudreg.registration.survey.placing import Registration
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS, Model
from cloudreg_kernels.core.transforms import Similarity

_RIGIDLY = 1e-7  # radians: the error of a rotation that the stations' model does not allow
_PLUMBINGS = 2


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


def tie(
    free: Registration, control: Control, checks: Collection[str], edits: Edits, is_loose: bool
) -> Tie:
    """Adjust the survey again, with the control. If that cannot be done, the survey stays free.

    Args:
        is_loose: Whether the held stations may move, as one block.
    """
    placed = [own for own in edits.setups if free.survey.stations[own.station].placed]
    names, up = edits.named | {own.over: setups.target_id(own) for own in placed}, None
    # A set-up hangs on the plumb line, which only the control gives.
    for _ in range(_PLUMBINGS if placed else 1):
        try:
            done = _tied(setups.with_setups(free, placed, up), control, checks, names, is_loose)
        except CloudregError as error:
            doubt = f"the survey is NOT tied to the control in {control.path}: {error}"
            untested = [f"the check was NOT made on {listing(list(checks))}"] * bool(checks)
            return Tie(free, None, control.notes, [doubt, *untested])
        old, new = (x.survey.stations[free.reference].transform for x in (free, done.registration))
        up = (new @ old.inverse()).rotation[2]
    return done


def _tied(
    free: Registration,
    control: Control,
    checks: Collection[str],
    names: Mapping[str, str],
    is_loose: bool,
) -> Tie:
    model = tie_model(MODELS[free.solution.problem.model])
    fixed = () if is_loose else free.solution.problem.fixed
    unit, factor = _unit_on(control, free, MODELS[model].scales or bool(fixed))
    # They are matched in the survey's unit.
    ours = replace(control, points=control.points / factor, sigmas=control.sigmas / factor)
    targets, notes = targets_of_control(ours, free, names)
    pairs = pairs_of(ours, targets, free)
    used = pairs.only(np.array([name not in checks for name in pairs.ids], bool))
    body = solve_pairs(used, model)
    if slips_in_height := no_heights(used, "it"):
        raise NoFit(slips_in_height[0])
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
    if is_loose:
        problem = as_one_block(problem, free.reference, free.survey.voxel * float(motion.scale))
    solution = solve(problem, keep_all=is_cause)
    # Only once the control is clean does it show whether its z axis is the plumb line.
    if (levelled := with_level(solution.restarted(), free.stations)).links is not problem.links:
        solution = solve(levelled, keep_all=is_cause)

    fit = tied.control_fit(solution, replace(pairs, target=pairs.target * factor), checks, free)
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
        replace(
            own,
            transform=solution.poses[node],
            covariance=solution.covariances[node] + free.besides(node, solution.poses[node]),
        )
        if own.placed and node not in fixed
        else own
        for node, own in enumerate(free.survey.stations)
    ]
    frame = (
        stations[free.reference].transform
        @ free.survey.stations[free.reference].transform.inverse()
    )
    stations = [
        replace(
            own, alternatives=[replace(x, transform=frame @ x.transform) for x in own.alternatives]
        )
        for own in stations
    ]
    scale = 1.0 if fixed else float(frame.scale)
    survey = replace(free.survey, stations=stations, voxel=free.survey.voxel * scale)
    done = replace(free, survey=survey, solution=solution, unit=unit)
    remarks, untested = tied.unmatched(done, control, targets, checks)
    doubts += tied.doubts_on(solution, fit, survey, unit) + untested
    doubts += tied.doubts_on_checks(done, fit, control, unstated_sigma(free) * float(motion.scale))
    doubts += [] if fixed else tied.left_too_thin(done, fit, len(control.ids) - len(set(checks)))
    of_fit = doubts + findings.unsettled(solution.rejected, unit.text)
    remarks += [f"left out as wrong: the control point {name}" for name in fit.rejected]
    remarks += [] if fixed else tied.unchecked(fit)
    return Tie(done, replace(fit, doubts=of_fit), control.notes + notes, doubts, remarks)


def _unit_on(control: Control, free: Registration, keeps_size: bool) -> tuple[Unit, float]:
    """The unit of the tied survey, and the length of the free survey's unit in that.

    A survey that states no unit is taken to be in the control's.
    """
    if control.unit is None:
        return free.unit, 1.0
    converts = free.unit.is_stated and not keeps_size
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
    given = sigmas[np.isfinite(points) & (sigmas > 0)]
    least = _own_precision(free) * motion.scale / (np.median(given) if len(given) else 1)
    stated = Component(1.0, bool(np.isfinite(control.sigmas).any()), float(least))
    return replace(
        problem,
        seen=replace(seen, ids=ids, control=points, control_sigmas=sigmas),
        start=start,
        held=None,
        model=model,
        links=links,
        components={**problem.components, CONTROL: stated},
    )


def _own_precision(free: Registration) -> float:
    """The standard deviation of a coordinate of the survey's targets, at the best."""
    sighted = np.median(free.solution.found.system.seen.sigmas)
    return float(max(sighted, np.sqrt(np.mean(free.network.sigmas**2))))


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "x"
    return name
