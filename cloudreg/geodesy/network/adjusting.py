"""`adjust`: one least-squares adjustment of many stations, with no initial values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.control.adjusting import LOOSEST_ROTATION
from cloudreg.geodesy.network import blunders, start
from cloudreg.geodesy.network.blunders import station_slips
from cloudreg.geodesy.network.observations import Observations, gather
from cloudreg.geodesy.network.outcome import CONTROL, Network, Rejection
from cloudreg.geodesy.network.start import Group
from cloudreg.geodesy.network.statistics import Statistics, statistics
from cloudreg.geodesy.network.system import System, solved
from cloudreg.io.files import PathLike
from cloudreg.io.names import listing
from cloudreg.outcomes import NOWHERE, Placement
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS, model_named
from cloudreg_kernels.core.transforms import ArrayLike, Similarity

_MOST_REJECTED = 0.1  # of the observations, and three more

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
    return adjust_gathered(seen, control is not None, model, reference, keep_all)


def adjust_gathered(
    seen: Observations, controlled: bool, model: str, reference: str | None, keep_all: bool
) -> Network:
    """`adjust`, for observations that have been read and checked."""
    if reference is not None and str(reference) not in seen.stations:
        raise CloudregError(
            f"the reference {str(reference)!r} is not one of {listing(seen.stations)}"
        )
    notes, doubts = list(seen.notes), list[str]()
    groups = start.free_groups(seen, model)
    world, second_answers = (
        start.on_control(groups, seen.control, model) if controlled else (Group(), [])
    )
    for text, settled in second_answers:
        (notes if settled else doubts).append(text)
    held = None
    if not world.poses:
        if controlled:
            count = np.isfinite(seen.control).any(1).sum()
            doubts.append(
                f"the control does not fix the datum ({count} of its points are seen), so "
                "the network is free"
            )
        held = min(groups[0].poses) if reference is None else seen.stations.index(str(reference))
        own = next(group for group in groups if held in group.poses)
        world.absorb(own, own.poses[held].inverse())
        seen = replace(seen, control=seen.control * np.nan)
        if len(world.poses) < 2:
            why = doubts or [
                f"the {model} model needs {MODELS[model].min_points} common targets, not on "
                "one line"
            ]
            raise CloudregError(
                f"{seen.files[held] or seen.stations[held]}: nothing can be adjusted: {why[0]}"
            )

    system, centroids, origin = _centred(seen, world, held, model)
    found, converged, rejected = _without_blunders(system, keep_all)
    stations = _placements(found, groups, world, centroids, origin)
    doubts += _doubts(found, converged, stations)
    doubts += station_slips(seen, found)
    targets, variance = np.flatnonzero(found.system.observed), found.overall.variance
    fixed = ~found.system.free & np.isfinite(found.system.seen.control)
    return Network(
        model=model,
        reference=CONTROL if held is None else seen.stations[held],
        stations=stations,
        ids=[seen.ids[target] for target in targets],
        points=np.where(fixed, seen.control, found.system.points + origin)[targets],
        covariances=found.targets[targets] * variance,
        overall=found.overall,
        observations=_labels(found),
        quality=found.quality,
        rejected=rejected,
        notes=notes,
        doubts=doubts,
        _covariance=lambda rows: found.full_cofactors(targets[rows]) * variance,
    )


def _centred(
    seen: Observations, world: Group, held: int | None, model: str
) -> tuple[System, np.ndarray, np.ndarray]:
    """The system at the starting values, each station's centroid, and that of all the targets."""
    count = len(seen.stations)
    placed = np.isin(np.arange(count), list(world.poses))
    centroids = np.zeros((count, 3))
    np.add.at(centroids, seen.station, seen.points / np.bincount(seen.station)[seen.station, None])
    origin = np.mean(list(world.points.values()), 0)
    points = np.array([world.points.get(target, origin) for target in range(len(seen.ids))])
    points = np.where(np.isfinite(seen.control) & (seen.control_sigmas == 0), seen.control, points)
    identity = Similarity.identity()
    each = [world.poses[s] if placed[s] and s != held else identity for s in range(count)]
    poses = Similarity(*map(np.array, zip(*(vars(pose).values() for pose in each))))
    poses = replace(poses, translation=poses.apply(centroids[:, None])[:, 0] - origin)
    seen = replace(
        seen, points=seen.points - centroids[seen.station], control=seen.control - origin
    )
    moving = placed & (np.arange(count) != held)
    return (
        System(seen.only(placed[seen.station]), MODELS[model], moving, poses, points - origin),
        centroids,
        origin,
    )


def _without_blunders(system: System, keep_all: bool) -> tuple[Statistics, bool, list[Rejection]]:
    rejected: list[Rejection] = []
    most = 0 if keep_all else 3 + _MOST_REJECTED * len(system.seen.station)
    while True:
        try:
            system, converged = solved(system)
            found = statistics(system)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise CloudregError(
                f"the observations do not determine the network ({error})"
            ) from error
        if len(rejected) >= most or (worst := blunders.next_blunder(found)) is None:
            return found, converged, rejected
        labels, seen = _labels(found), system.seen
        alike = [f"{labels[row][1]} of {labels[row][0]}" for row in found.quality.alike(worst)]
        rejected.append(
            Rejection(*labels[worst], float(np.linalg.norm(found.quality.errors[worst])), alike)
        )
        if worst < len(seen.station):
            seen = seen.only(np.arange(len(seen.station)) != worst)
        else:
            wrong = np.arange(len(seen.ids)) == found.controls[worst - len(seen.station)]
            seen = replace(seen, control=np.where(wrong[:, None], np.nan, seen.control))
        system = replace(system, seen=seen)


def _labels(found: Statistics) -> list[tuple[str, str]]:
    seen = found.system.seen
    labels = [(seen.stations[s], seen.ids[t]) for s, t in zip(seen.station, seen.target)]
    return labels + [(CONTROL, seen.ids[t]) for t in found.controls]


def _placements(
    found: Statistics, groups: list[Group], world: Group, centroids: np.ndarray, origin: np.ndarray
) -> list[Placement]:
    system, seen = found.system, found.system.seen
    poses = differential.about_origin(system.poses, centroids, origin)
    covariances = differential.expanded(found.stations, system.model) * found.overall.variance
    sights = np.bincount(seen.target)[seen.target] + np.isfinite(seen.control).any(1)[seen.target]
    loose = set(seen.station[found.quality.unchecked[: len(sights)] & (sights > 1)])
    ties = np.bincount(seen.station[sights > 1], minlength=len(seen.stations))

    placements = {}
    for s in world.poses:
        pose = poses[s]
        reason = f"on {ties[s]} shared targets" + (
            ", not all of which are checked" if s in loose else ""
        )
        if not system.moving[s]:
            pose, reason, covariances[s] = (
                Similarity.identity(),
                "holds the datum",
                0,
            )
        placements[s] = Placement(
            seen.stations[s], True, pose, covariances[s], 0, s not in loose, reason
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


def _doubts(found: Statistics, converged: bool, stations: list[Placement]) -> list[str]:
    doubts = [] if converged else ["the adjustment did not converge; check the ids"]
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
    if found.overall.failed:
        doubts.append(
            f"the global test fails: sigma0 is {found.overall.sigma0:.3g}, and should be near 1"
        )
    if len(rows := blunders.standing_out(found)):
        station, name = _labels(found)[rows[0]]
        doubts.append(f"{name} of {station} is a likely blunder, and is still in the adjustment")
    return doubts
