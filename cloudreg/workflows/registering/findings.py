"""All that is said of a registered survey: its notes, its remarks and its doubts."""

from dataclasses import replace

from cloudreg.io import formats
from cloudreg.io.names import listing
from cloudreg.registration.finding import none_found, without_intensity
from cloudreg.registration.survey.placing import AS_EXPECTED, Registration
from cloudreg.registration.survey.preparing import Run
from cloudreg.registration.tying import Tie
from cloudreg.workflows.registering.inputs import Stations


def noted(tie: Tie, stations: Stations, run: Run) -> Tie:
    """The tie with all of those, and with the unit of its frame."""
    done, held, options = tie.registration, stations.held, run.options
    if held and (held.unit or options.motions.scales):
        done = replace(done, unit=held.unit or options.unit)
    notes = _on_files(done, stations, run) + tie.notes + done.network.notes
    doubts = tie.doubts + done.network.doubts
    if held and held.control and not tie.fit:
        doubts += held.control.doubts
    by_hand = list(dict.fromkeys([*(held.by_hand if held else ()), *tie.by_hand]))
    remarks = [f"placed by hand, through the edits: {listing(by_hand)}"] * bool(by_hand)
    expected = [own.name for own in done.survey.stations if AS_EXPECTED in own.reason]
    if expected and options.initial is not None:
        remarks.append(f"placed from --initial, with no other place tried: {listing(expected)}")
    remarks += tie.remarks
    return Tie(done, tie.fit, notes, doubts, remarks, by_hand)


def _on_files(done: Registration, stations: Stations, run: Run) -> list[str]:
    options, scans = run.options, dict(zip(run.names, (own.scan for own in run.stations)))
    notes = [f"{run.names[k]} is a copy of {run.names[x]}" for k, x in run.copies.items()]
    others = [
        f"{name} ({x.unit.name})" for name, x in scans.items() if x.unit.name != done.unit.name
    ]
    if others and not options.motions.scales:
        notes.append(f"converted into {done.unit.name} by their matrices: {listing(others)}")
    if options.unit.is_stated and all(x.unit.name != options.unit.name for x in scans.values()):
        notes.append(f"the unit is {done.unit.name}, as the files state, and not that of --unit")
    for path in stations.paths:
        if (own := formats.system(path)) and own.stretch[2] != 1:
            notes.append(f"{path}: is in {own.units}; its matrix is for heights in the former")
    if dropped := [f"{name} ({x.dropped:,})" for name, x in scans.items() if x.dropped]:
        notes.append(f"beams with no return, or deleted points, are left out of {listing(dropped)}")
    notes += options.listed.notes if options.listed else []
    notes += without_intensity([own.scan for own in done.stations], stations.names)
    if not (options.listed or options.no_targets or any(len(x.targets) for x in run.stations)):
        notes.append(none_found(run.stations[done.reference].scan.unit))
    if absent := [own.name for own in stations.absent]:
        notes.append(
            f"the files of the held {listing(absent)} were not found, so they stay as they were "
            "delivered, and are not tested again"
        )
    return notes
