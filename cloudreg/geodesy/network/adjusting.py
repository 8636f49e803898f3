"""`adjust`: one least-squares adjustment of many stations, with no initial values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cloudreg.geodesy.control.adjusting import LOOSEST_ROTATION
from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.control.slips import no_heights, scale_slip, turned_over
from cloudreg.geodesy.network import calibration, findings, rings
from cloudreg.geodesy.network.analysis.blunders import station_slips
from cloudreg.geodesy.network.instrument import Instrument, mounts_of
from cloudreg.geodesy.network.observations import Observations, gather
from cloudreg.geodesy.network.outcome import Network
from cloudreg.geodesy.network.solving import Solution, problem_of, solve
from cloudreg.geodesy.network.start import Group, begin
from cloudreg.io.files import PathLike
from cloudreg.io.names import listing
from cloudreg.io.units import Unit, figure
from cloudreg.outcomes import NOWHERE, Placement, ScannerErrors
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS, model_named
from cloudreg_kernels.core.transforms import ArrayLike, Similarity

Coordinates = Sequence[float | None] | np.ndarray  # x, y, z, and perhaps sx, sy, sz
Targets = Mapping[str, Coordinates]  # by id
Sightings = PathLike | Iterable[PathLike] | Mapping[str, Targets] | Iterable[Sequence[object]]


def adjust(
    observations: Sightings,
    control: PathLike | Targets | None = None,
    *,
    model: str = "rigid",
    sigma: ArrayLike | None = None,
    control_sigma: ArrayLike | None = None,
    reference: str | None = None,
    keep_all: bool = False,
    columns: str | None = None,
    upside_down: bool = False,
    calibrate: bool = False,
) -> Network:
    """Adjust stations, or photogrammetric models, on the targets that they share.

    Args:
        observations: Point lists, one for each station or with a `station` column;
            `{station: {id: (x, y, z)}}`; or rows `(station, id, x, y, z)`. Three standard
            deviations may follow the coordinates.
        control: A point list, or `{id: (x, y, z)}`. NaN or None is a coordinate that is not
            known. Control with no standard deviations is fixed. Without any, the network is free.
        model: Any model of `fit`: usually "rigid", "levelled" or "similarity".
        sigma: The standard deviation of observations that state none: one, or one for each axis.
        control_sigma: The same for the control.
        reference: The station whose frame a free network keeps; by default the first.
        keep_all: Name blunders, but do not remove them.
        columns: What the columns of the observations' files are, as "id,y,x,z".
        upside_down: The result really is turned over, and east and north are not exchanged.
        calibrate: Estimate the scanner's own errors, and take them out. Each station's origin and
            axes must be the scanner's.

    Returns:
        The stations, the targets and the tests. It must not be trusted if it has `doubts`.

    Raises:
        CloudregError: The input or an option is wrong, or no two stations can be connected.

    Examples:
        >>> import cloudreg
        >>> first = {"A": (0, 0, 0), "B": (9, 0, 1), "C": (0, 8, 2), "D": (7, 7, 5)}
        >>> second = {name: (x - 5, y, z) for name, (x, y, z) in first.items()}
        >>> network = cloudreg.adjust({"s1": first, "s2": second}, sigma=0.001)
        >>> print(f"{network.stations[1].transform.translation[0]:.3f}", network.doubts)
        5.000 []
    """
    model_named(model)
    seen = gather(observations, control, sigma, control_sigma, columns)
    options = model, reference, keep_all, upside_down, calibrate
    return adjust_gathered(seen, control is not None, *options, seen.unit or Unit())


def adjust_gathered(
    seen: Observations,
    controlled: bool,
    model: str,
    reference: str | None,
    keep_all: bool,
    upside_down: bool,
    calibrate: bool,
    unit: Unit,
) -> Network:
    """`adjust`, for observations that have been read and checked."""
    calibration.check(calibrate, MODELS[model])
    if reference is not None and str(reference) not in seen.stations:
        raise CloudregError(
            f"the reference {str(reference)!r} is not one of {listing(seen.stations)}"
        )
    named = None if reference is None else seen.stations.index(str(reference))
    begun = begin(seen, controlled, model, named)
    if levelled := rings.solve_by_level(seen, controlled, model, named, begun, keep_all):
        begun, solution = levelled
    elif len(begun.world.poses) < 2 and begun.held is not None:
        needs = (
            f"the {model} model needs {MODELS[model].min_points} common targets, not on one line"
        )
        raise CloudregError(
            f"{seen.files[begun.held] or seen.stations[begun.held]}: nothing can be adjusted: "
            f"{[*begun.doubts, needs][0]}"
        )
    else:
        solution = solve(problem_of(begun, model), keep_all)
    scaled = _slip_in_control(solution, begun.seen)
    solution = solve(solution.problem, keep_all=True) if scaled else solution
    solution, errors, said = _with_scanner(solution, calibrate, keep_all or bool(scaled), unit)
    stations = _placements(solution, begun.groups)
    doubts = begun.doubts + scaled + _doubts(solution, stations, names_blunders=not scaled)
    doubts += station_slips(begun.seen, solution.found)
    notes = [*begun.notes, *said]
    if solution.problem.held is None and not upside_down:
        first = solution.poses[min(solution.problem.start.poses)]
        pairs = _on_control(solution.network([], [], []), begun.seen, first.inverse())
        for slip in turned_over(pairs):
            (doubts if slip.spoils else notes).append(slip.text)
    scales = [replace(Similarity.identity(), scale=np.float64(x)) for x in seen.unit_factors or ()]
    for node, scale in enumerate(scales):
        stations[node] = replace(stations[node], transform=stations[node].transform @ scale)
    corrected = {seen.stations[k] for k in solution.problem.instrument.mounts if errors}
    return replace(solution.network(stations, notes, doubts), scanner=errors, _corrected=corrected)


def _with_scanner(
    solution: Solution, calibrate: bool, keep_all: bool, unit: Unit
) -> tuple[Solution, ScannerErrors | None, list[str]]:
    """The solution with the scanner's errors taken out, or else tested; those; and notes."""
    if MODELS[solution.problem.model].scales:
        return solution, None, []
    instrument = Instrument(mounts_of(solution.problem.seen, unit))
    solution = replace(solution, problem=replace(solution.problem, instrument=instrument))
    if not (calibrate or calibration.estimate(solution).is_significant):
        return solution, None, []
    without, found = calibration.calibrated(solution, keep_all)
    if calibrate:
        return without, found.errors(unit), calibration.notes(found.errors(unit), unit)
    found = found.against(instrument.removed)
    return solution.left_with(found.left(False)), None, [found.remark(unit)]


def _on_control(network: Network, seen: Observations, back: Similarity) -> Pairs:
    """The network's targets, moved `back`, and their control, which is NaN for most."""
    control = dict(zip(seen.ids, seen.control))
    known = np.reshape([control[name] for name in network.ids], (-1, 3))
    return Pairs(network.ids, back.apply(network.points), known, None, None, [])


def _slip_in_control(solution: Solution, seen: Observations) -> list[str]:
    """A doubt if the control has 0 for its heights, or tests fail because it has another scale."""
    problem = solution.problem
    fails = solution.rejected or solution.blunder_left or solution.found.overall.failed
    may_scale = fails and not MODELS[problem.model].scales
    if problem.held is not None or (np.nan_to_num(seen.control[:, 2]).any() and not may_scale):
        return []
    free = begin(replace(seen, control=seen.control * np.nan), False, problem.model, None)
    if len(free.world.poses) < 2 < len(problem.start.poses):
        return []
    network = solve(problem_of(free, problem.model)).network([], [], [])
    pairs = _on_control(network, seen, Similarity.identity())
    slip = scale_slip(pairs) if may_scale else None
    return no_heights(pairs, "the control") or ([slip[1]] if slip else [])


def _placements(solution: Solution, groups: list[Group]) -> list[Placement]:
    found, world = solution.found, solution.problem.start
    system, seen = found.system, found.system.seen
    sights = np.bincount(seen.target)[seen.target] + np.isfinite(seen.control).any(1)[seen.target]
    loose = set(seen.station[found.quality.unchecked[: len(sights)] & (sights > 1)])
    ties = np.bincount(seen.station[sights > 1], minlength=len(seen.stations))

    placements = {}
    for s in world.poses:
        reason = f"on {ties[s]} shared targets" + (
            ", not all of which are checked" if s in loose else ""
        )
        reason = "holds the datum" if s == solution.problem.held else reason
        placements[s] = Placement(
            seen.stations[s], True, *solution.placed(s), 0, s not in loose, reason
        )
    for number, group in enumerate(
        (g for g in groups if not g.poses.keys() & world.poses.keys()), 1
    ):
        shared, needed = len(group.points.keys() & world.points.keys()), system.model.min_points
        who = (
            "it" if len(group.poses) == 1 else f"its separate piece of {len(group.poses)} stations"
        )
        lack = f"and needs {needed}" if shared < needed else "but they lie on one line"
        reason = f"{who} shares {shared} targets with the placed stations, {lack}"
        for s in group.poses:
            placements[s] = Placement(
                seen.stations[s], False, NOWHERE, np.full((7, 7), np.nan), number, False, reason
            )
    return [placements[s] for s in range(len(seen.stations))]


def _doubts(solution: Solution, stations: list[Placement], names_blunders: bool) -> list[str]:
    found = solution.found
    doubts = [] if solution.converged else ["the adjustment did not converge; check the ids"]
    reasons: dict[str, list[str]] = {}
    for station in stations:
        if not station.placed:
            reasons.setdefault(station.reason, []).append(station.name)
    doubts += [f"not placed: {listing(names)}: {reason}" for reason, names in reasons.items()]
    if loose := [s.name for s in stations if s.placed and s.rotation_sigma > LOOSEST_ROTATION]:
        doubts.append(
            f"the rotation of {listing(loose)} is uncertain by degrees: the targets are "
            "nearly on a line, or wrongly named"
        )
    doubts += findings.unsettled(solution.rejected, figure)
    if found.overall.failed:
        doubts.append(
            f"the global test fails: sigma0 is {found.overall.sigma0:.3g}, and should be near 1"
        )
    if solution.blunder_left and names_blunders:
        observer, name = solution.blunder_left
        doubts.append(f"{name} of {observer} is a likely blunder, and is still in the adjustment")
    return doubts
