"""A survey from its stations to its tie with control, as the edits correct it."""

from collections.abc import Collection
from dataclasses import replace

from cloudreg.geodesy.control.reading import Control
from cloudreg.outcomes import Placement
from cloudreg.registration import limits, tying
from cloudreg.registration.pair.poses import distance
from cloudreg.registration.survey.placing import Registration
from cloudreg.registration.survey.preparing import Run
from cloudreg.registration.tying import Tie


def registered(run: Run, control: Control | None, checks: Collection[str]) -> Tie:
    """The survey, on its control if it has some.

    With edits it is registered more than once, which the kept work makes quick. A target has an id
    only when all stations are placed, so those that are dropped are there the first time.
    """

    def tied(run: Run) -> tuple[Registration, Tie]:
        placing = run.linked()
        free = placing.calibrated() if run.options.calibrate else placing.registration()
        if control is None:
            return free, Tie(free, None, [], [])
        return free, tying.tie(free, control, checks, edits, run.options.held.is_local)

    edits = run.options.edits
    free, tie = tied(run)
    if edits == edits.of_control:
        return tie
    fewer, notes, doubts = _without_dropped(run, free, tie.registration)
    tie = tied(fewer)[1] if notes else tie
    unedited = tied(replace(run, options=replace(run.options, edits=edits.of_control)))[1]
    done = _unmoved(tie.registration, unedited.registration)
    return replace(
        tie,
        registration=done,
        notes=notes + tie.notes,
        doubts=doubts + tie.doubts,
        by_hand=_by_hand(done, unedited.registration),
    )


def _by_hand(edited: Registration, before: Registration) -> list[str]:
    """The stations that would be left out without the edits, or would stand somewhere else."""
    home, olds, news = edited.reference, before.survey.stations, edited.survey.stations

    def is_chosen(node: int) -> bool:
        if olds[node].group != olds[home].group:
            return True
        if not olds[node].placed or (station := edited.stations[node]).is_blank:
            return False
        into_voxels, from_voxels = edited.stations[home].from_file, station.from_file.inverse()
        old, new = (
            into_voxels @ own[home].transform.inverse() @ own[node].transform @ from_voxels
            for own in (olds, news)
        )
        return bool(distance(old, new, station.outline) > limits.SAME_PLACE)

    return [own.name for node, own in enumerate(news) if own.placed and is_chosen(node)]


def _without_dropped(
    run: Run, free: Registration, tied: Registration
) -> tuple[Run, list[str], list[str]]:
    """The run less the sightings that the edits drop, a note on each, and doubts."""
    dropped, notes, doubts, stations = run.options.edits.dropped, [], [], []
    for node, (name, station) in enumerate(zip(run.names, run.stations)):
        own = station.targets
        ids = tied.ids_seen_by(node) if own.ids is None else list(own.ids)
        for target in dict.fromkeys(target for other, target in dropped if other == node):
            if target in ids:
                notes.append(f"{target} is not used from {name}, as the edits say")
            else:
                doubts.append(f"the edits drop {target} from {name}, which has no such target")
        rows = [row for row in range(len(own)) if not ids or (node, ids[row]) not in dropped]
        stations.append(replace(station, targets=own.only(rows, free.ids_seen_by(node))))
    return replace(run, stations=stations), notes, doubts


def _unmoved(edited: Registration, before: Registration) -> Registration:
    """The edited survey, with its old pose for each station that the edits hardly move.

    A small correction then changes few of the files that are delivered.
    """

    def placement(node: int, new: Placement) -> Placement:
        old, station = before.survey.stations[node], edited.stations[node]
        if not (old.placed and new.placed) or station.is_blank:
            return new
        poses = [own.transform @ station.from_file.inverse() for own in (old, new)]
        if (
            distance(poses[0], poses[1], station.outline)
            > limits.NEGLIGIBLE_MOVE * edited.survey.voxel
        ):
            return new
        return replace(new, transform=old.transform)

    stations = [placement(*item) for item in enumerate(edited.survey.stations)]
    return replace(edited, survey=replace(edited.survey, stations=stations))
