"""Writing a registered survey: its poses, its report and its clouds."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cloudreg.geodesy.control.solving import ControlFit
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io import formats
from cloudreg.io.names import listing, without_roots
from cloudreg.io.outputs.folder import SUPERSEDED, is_incomplete
from cloudreg.io.saved import whereabouts
from cloudreg.io.units import Unit, typed_length
from cloudreg.outcomes import ScannerErrors, Survey
from cloudreg.registration.work import Work
from cloudreg.report import wording
from cloudreg.report.delivery.parts import Record, csv_paths
from cloudreg.report.network.tables import points_text
from cloudreg.report.survey.page import KEYS, survey_report
from cloudreg.workflows.registering.clouds import Writing, Written
from cloudreg.workflows.registering.groups import written_apart
from cloudreg.workflows.registering.outputs import Outputs, text_paths
from cloudreg.workflows.registering.poses import Poses
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class SavedSurvey(Survey):
    """A `Survey` whose files have been written.

    Attributes:
        paths: `poses.json`, `report.html`, `points.csv` if there are targets, and the clouds.
        clouds: Those clouds alone.
        tables: The report's tables, as CSV files.
        targets: The adjusted targets and the tests of their sightings, or None if there are none.
        control: The control's residuals and tests, if the survey is in its frame.
        notes: Whatever was assumed, set aside, or could not be carried over.
        doubts: Reasons not to trust the result besides stations left out, what is beyond the
            tolerance, and clouds that could not be written.
        remarks: What the result rests on that nothing has tested, such as a place chosen by hand.
        scanner: The scanner's errors, if they are taken out.
    """

    paths: list[Path]
    clouds: list[Path]
    tables: list[Path]
    targets: Network | None
    control: ControlFit | None
    notes: list[str]
    doubts: list[str]
    _summary: list[str] = field(repr=False)
    _unit: Unit = field(repr=False)
    remarks: list[str] = field(default_factory=list)
    scanner: ScannerErrors | None = None

    @property
    def trusted(self) -> bool:
        """Whether every station is placed and there is no doubt: the exit status 0."""
        return not self.doubts and all(station.placed for station in self.stations)


def saved(
    poses: Poses, outputs: Outputs, typed: Any, given: Mapping[str, Any], work: Work
) -> SavedSurvey:
    """Make the survey the folder's result."""
    done, folder = poses.tie.registration, outputs.folder
    tolerance = None if typed is None else typed_length("--tolerance", typed, done.unit)
    written = _clouds(poses, outputs, work)
    lacking = [
        f"{path} is NOT written, though the poses are: {error}"
        for path, error in written.failures.items()
    ]
    apart, on_groups = written_apart(poses, outputs, work)
    clouds = list(dict.fromkeys([*written.paths, *written.kept, *outputs.delivered, *apart]))

    named = [*poses.checksums, *written.failures]
    tie = replace(
        poses.tie,
        notes=without_roots(poses.tie.notes, named),
        doubts=without_roots(poses.tie.doubts + lacking, named),
        remarks=without_roots(poses.tie.remarks, named),
    )
    system = poses.system.system
    record = Record(
        "register", poses.checksums, given, system.name if system else None, poses.about
    )
    report = survey_report(tie, poses.contents, poses.frame, tolerance, record, work)
    poses_file, page, points, *_ = text_paths(folder.path)
    texts, notes = {page: report.page}, [*poses.tie.notes, *written.notes, *on_groups]
    if poses.targets.ids and outputs.points:
        texts[points] = points_text(poses.targets)
    elif poses.targets.ids:
        notes.append(f"{points}: is in use, so the targets are not written")
    tables = csv_paths(folder.path, KEYS)
    folder.write(texts | {tables[key]: text for key, text in report.tables.items()})

    others = [*texts, *tables.values(), *clouds]
    merged = outputs.clouds.merge or (outputs.earlier and outputs.earlier.merged)
    listed = {
        "files": folder.listed(others),
        "merged": folder.name(merged) if merged in clouds else None,
    }
    doubts = tie.doubts + report.grading.failures
    folder.write({poses_file: poses.text(tie.remarks, doubts, tolerance, listed)})
    notes += _committed(outputs, poses, [poses_file, *others], without_roots(lacking, named))
    notes += work.store.save() if work.store else []
    return SavedSurvey(
        **vars(done.survey),
        paths=[poses_file, *texts, *written.paths],
        clouds=written.paths,
        tables=list(tables.values()),
        targets=poses.targets if poses.targets.ids else None,
        control=tie.fit,
        notes=notes,
        doubts=poses.tie.doubts + report.grading.failures + lacking,
        remarks=list(poses.tie.remarks),
        scanner=poses.scanner,
        _summary=wording.summary(poses.frame, report.grading),
        _unit=done.unit,
    )


def _clouds(poses: Poses, outputs: Outputs, work: Work) -> Written:
    placed = {k: x.motion(poses.scanner) for k, x in enumerate(poses.records) if x.placed}
    is_result = len(placed) > 1 or poses.tie.fit or poses.stations.held  # not the reference alone
    home, folder = None if poses.crs else poses.home, outputs.folder
    job = Writing(
        outputs.clouds,
        placed if is_result else {},
        poses.system,
        home,
        poses.checksums,
        work.here,
        folder,
    )
    written = job.write(outputs.earlier.merged if outputs.earlier else None)
    # A whole result is not given up for one that lacks a cloud.
    for path, error in written.failures.items():
        if path.exists() and not is_incomplete(folder.path):
            raise CloudregError(f"{error}; {folder.path} is left as it was") from error
    return written


def _committed(
    outputs: Outputs, poses: Poses, paths: Sequence[Path], lacking: Sequence[str]
) -> list[str]:
    """Change the folder, and return notes on the clouds that are not part of its result."""
    folder, earlier, scans = outputs.folder, outputs.earlier, poses.stations.paths
    dear = earlier.irreplaceable(scans, poses.checksums.values()) if earlier else []
    dear = [path for path in dear if not (outputs.is_continued or folder.gate.is_input(path))]
    stale = set(folder.commit(paths, lacking, dear)) - set(text_paths(folder.path))
    whereabouts.note(folder.path, {path: poses.checksums[path] for path in scans})

    names, beside = {folder.name(path) for path in paths}, list[Path]()
    with suppress(OSError):
        beside = [x for x in folder.path.iterdir() if formats.is_scan(x) and x.name not in names]
    said = {
        "removed, as no part of this result": stale - set(dear),
        f"moved into {SUPERSEDED}, as no part of this result, since their scans are gone": dear,
        "these were there before, and do not belong to this result": [
            path for path in beside if not folder.gate.is_input(path)
        ],
    }
    return [
        f"{folder.path}: {what}: {listing(sorted(path.name for path in some))}"
        for what, some in said.items()
        if some
    ]
