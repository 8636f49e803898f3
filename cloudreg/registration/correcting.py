"""A survey from its stations to its tie with control, less the sightings that the edits drop."""

from collections.abc import Collection
from dataclasses import replace

from cloudreg.geodesy.control.reading import Control
from cloudreg.registration import tying
from cloudreg.registration.survey.preparing import Run
from cloudreg.registration.tying import Tie


def registered(run: Run, control: Control | None, checks: Collection[str]) -> Tie:
    """The survey, on its control if it has some.

    A target has an id only once all stations are placed. So where the edits drop any, the survey
    is registered with them to learn which is meant, and then again without.
    """

    def tied(run: Run) -> tuple[Tie, list[list[str]]]:
        free = run.linked().registration()
        tie = tying.tie(free, control, checks) if control else Tie(free, None, [], [])
        return tie, [free.ids_seen_by(node) for node in range(len(run.stations))]

    tie, free_ids = tied(run)
    dropped, notes, doubts, stations = run.options.edits.dropped, [], [], []
    for node, (name, station) in enumerate(zip(run.names, run.stations)):
        own = station.targets
        ids = tie.registration.ids_seen_by(node) if own.ids is None else list(own.ids)
        for target in dict.fromkeys(target for other, target in dropped if other == node):
            if target in ids:
                notes.append(f"{target} is not used from {name}, as the edits say")
            else:
                doubts.append(f"the edits drop {target} from {name}, which has no such target")
        rows = [row for row in range(len(own)) if not ids or (node, ids[row]) not in dropped]
        stations.append(replace(station, targets=own.only(rows, free_ids[node])))
    if notes:
        tie, _ = tied(replace(run, stations=stations))
    return replace(tie, notes=notes + tie.notes, doubts=doubts + tie.doubts)
