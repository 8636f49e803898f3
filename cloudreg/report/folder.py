"""From station files to a folder of results, which appears whole or not at all."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cloudreg.geodesy import tying
from cloudreg.geodesy.tying import Tie
from cloudreg.io import files, formats, merging, results
from cloudreg.report import control, records
from cloudreg.report.page import survey_page
from cloudreg.scans.names import station_names
from cloudreg.scans.outcome import Survey
from cloudreg.scans.survey import Options, run
from cloudreg.scans.work import Work
from cloudreg_kernels.errors import CloudregError
from cloudreg_kernels.models import model_named


@dataclass(frozen=True)
class Written:
    survey: Survey
    paths: list[Path]
    notes: list[str]  # for the user
    tie: Tie | None


def register_files(
    inputs: Sequence[Path],
    folder: Path,
    options: Options,
    work: Work,
    poses_only: bool = False,
    merge: Path | None = None,
    control_files: tuple[Path, Path] | None = None,
) -> Written:
    """Register the files, and write `poses.json`, `report.html` and the placed stations.

    Args:
        control_files: The targets and the control that tie the survey to another frame.
    """
    files.check_distinct(inputs)
    copies = _copies(inputs, folder)
    reports, merged = [folder / "poses.json", folder / "report.html"], [merge] if merge else []
    if merge:
        merging.check_format(merge)
        if str(merge.resolve()).casefold() in {str(copy.resolve()).casefold() for copy in copies}:
            raise CloudregError(f"{merge}: is a moved station's name; choose another for --merge")
    files.check_outputs(
        [*reports, *([] if poses_only else copies), *merged],
        kept := [*inputs, *(control_files or ())],
    )
    model_named(options.model)
    model = tying.tie_model(options.model, options.levelled)
    targets = (
        tying.read_targets(*control_files, station_names(inputs), model) if control_files else None
    )

    survey, stations = run(inputs, options, work)
    tie = (
        tying.tie(
            survey,
            targets,
            [own.from_file.inverse().apply(own.centroid) for own in stations],
            model,
        )
        if targets
        else None
    )
    survey, tied = (tie.survey, bool(tie.fit)) if tie else (survey, False)
    placed = {i: s.transform.matrix for i, s in enumerate(survey.stations) if s.placed}
    placed = placed if len(placed) > 1 or tied else {}  # the reference by itself is no result
    moved = [] if poses_only else list(placed)
    frame: Path | None = next(
        p for p, s in zip(inputs, survey.stations) if s.name == survey.reference
    )
    frame = None if tied else frame
    outputs = [*reports, *(copies[index] for index in moved), *(merged if placed else [])]
    notes = [
        f"{path}: was there before, and does not belong to this result"
        for path in (*copies, *merged)
        if path not in outputs and path.exists() and not any(map(path.samefile, inputs))
    ]
    with files.staged(outputs, kept) as staged:
        drafts = dict(zip(outputs, staged))

        def write(index: int) -> list[str]:
            said = formats.write_moved(inputs[index], drafts[copies[index]], placed[index], frame)
            return [f"{copies[index]}: {note}" for note in said]

        def report(_: None) -> None:
            drafts[reports[0]].write_text(_poses_text(survey, inputs, tie), encoding="utf-8")
            drafts[reports[1]].write_text(
                survey_page(survey, stations, inputs, tie), encoding="utf-8"
            )

        work.each("drawing the report", report, [None])
        notes += [note for said in work.each("writing", write, moved) for note in said]
        if merge and placed:
            parts = [merging.Part(index, inputs[index], placed[index]) for index in placed]
            merging.write(drafts[merge], merge.suffix, parts, frame, work.progress)
    return Written(survey, outputs, (tie.notes if tie else []) + notes, tie)


def _copies(inputs: Sequence[Path], folder: Path) -> list[Path]:
    """Each under its own file name, or under its station's name where that is taken."""
    taken, copies = set(), []
    for name, path in zip(station_names(inputs), inputs):
        copies.append(folder / (name + path.suffix if path.name.casefold() in taken else path.name))
        taken.add(path.name.casefold())
    return copies


def _poses_text(survey: Survey, inputs: Sequence[Path], tie: Tie | None) -> str:
    stations = [records.station(own, str(path)) for own, path in zip(survey.stations, inputs)]
    more = (
        {"control": control.record(tie.fit, []) | {"doubts": tie.doubts}} if tie and tie.fit else {}
    )
    return results.poses_text(survey.reference, stations, [*map(records.link, survey.links)], more)
