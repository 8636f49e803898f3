"""All that is said of a registered survey: its notes, its remarks and its doubts."""

from dataclasses import replace

from cloudreg.geodesy.network import calibration
from cloudreg.io import formats
from cloudreg.io.names import listing
from cloudreg.io.units import figure
from cloudreg.outcomes import ScannerErrors
from cloudreg.registration import limits
from cloudreg.registration.finding import none_found, without_intensity
from cloudreg.registration.survey.placing import AS_EXPECTED, Registration
from cloudreg.registration.survey.preparing import Run
from cloudreg.registration.tying import Tie
from cloudreg.workflows.registering.inputs import Stations

_MANY = 5.0  # times a station's stated precision
_LEAST_STRETCH = 2e-4  # a scanner's errors in range and angle mimic this much


def noted(tie: Tie, stations: Stations, run: Run) -> Tie:
    """The tie with all of those, and with the unit of its frame."""
    done, held, options = tie.registration, stations.held, run.options
    if held and (held.unit or options.motions.scales):
        done = replace(done, unit=held.unit or options.unit)
    notes = _on_files(done, stations, run) + tie.notes + done.network.notes
    notes += _on_leans(done, options.reference is None and not held and not tie.fit)
    doubts = tie.doubts + done.network.doubts + _on_scales(done)
    if held and held.control and not tie.fit:
        doubts += held.control.doubts
    by_hand = list(dict.fromkeys([*(held.by_hand if held else ()), *tie.by_hand]))
    remarks = [f"placed by hand, through the edits: {listing(by_hand)}"] * bool(by_hand)
    expected = [own.name for own in done.survey.stations if AS_EXPECTED in own.reason]
    if expected and options.initial is not None:
        remarks.append(f"placed from --initial, with no other place tried: {listing(expected)}")
    if done.reference in done.leans and not (held or tie.fit):
        remarks.append(
            f"the frame is not level: it is that of {done.survey.reference}, which leans by "
            f"{figure(done.leans[done.reference])}° against the other stations"
        )
    remarks += [done.in_scanner.remark(done.unit)] if done.in_scanner else []
    notes += _on_calibration(done, held.scanner if held else None)
    remarks += [*tie.remarks, *_on_rounding(done)]
    return Tie(done, tie.fit, notes, doubts, remarks, by_hand)


def _on_calibration(done: Registration, held: ScannerErrors | None) -> list[str]:
    if not (errors := held or (done.removed and done.removed.errors(done.unit))):
        return []
    bare = [x.name for x, own in zip(done.survey.stations, done.stations) if not own.scan.mount]
    said = f"not corrected, since their files are not in the scanner's frame: {listing(bare)}"
    return calibration.notes(errors, done.unit) + [said] * bool(bare)


def _on_leans(done: Registration, is_frame_chosen: bool) -> list[str]:
    stations = done.survey.stations
    said = [f"{stations[node].name} by {figure(x)}°" for node, x in done.leans.items()]
    first = next(node for node, own in enumerate(stations) if own.placed)
    passed_over = is_frame_chosen and first != done.reference
    frame = f", so the frame is that of {done.survey.reference}" * passed_over
    return [f"leaning, where the other stations are level: {listing(said)}{frame}"] * bool(said)


def _on_scales(done: Registration) -> list[str]:
    """A doubt on the stations whose scale moves their points by many times their precision."""
    said = []
    for node, stretch in done.stretches.items():
        own, size = done.survey.stations[node], done.stations[node].radius * done.survey.voxel
        if abs(stretch) * size > _MANY * own.position_sigma and abs(stretch) > _LEAST_STRETCH:
            ppm, word = round(abs(stretch) * 1e6, -2), "larger" if stretch > 0 else "smaller"
            said.append(
                f"{own.name} is about {ppm:.0f} ppm {word} than its neighbours, or "
                f"{done.unit.text(abs(stretch) * size)} at its points"
            )
    advice = "check the scanner's calibration and the unit, or give --model similarity"
    return [f"{listing(said)}: {advice}"] * bool(said)


def _on_rounding(done: Registration) -> list[str]:
    """A remark on the files whose rounding is a large part of the survey's error."""
    said = [
        f"{own.name} to {done.stations[node].scan.unit.text(done.stations[node].scan.steps.max())}"
        for node, own in enumerate(done.survey.stations)
        if own.placed
        and done.rounding.sigmas[node].max() * done.stations[node].from_file.scale
        > limits.TARGET_SLACK
    ]
    return [f"the precision counts the rounding of the files: {listing(said)}"] * bool(said)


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
    is_missed = options.seeks_targets and not options.edits.setups
    if is_missed and not any(len(own.targets) for own in run.stations):
        notes.append(none_found(run.stations[done.reference].scan.unit))
    if absent := [own.name for own in stations.absent]:
        notes.append(
            f"the files of the held {listing(absent)} were not found, so they stay as they were "
            "delivered, and are not tested again"
        )
    return notes
