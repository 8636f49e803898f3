"""Writing a registered survey: its poses, its report and its clouds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.geodesy.control.adjusting import ControlFit
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io.files import staged
from cloudreg.io.units import Unit, typed_length
from cloudreg.outcomes import Survey
from cloudreg.registration.work import Work
from cloudreg.report import wording
from cloudreg.report.delivery.parts import Record, csv_paths
from cloudreg.report.network.tables import points_text
from cloudreg.report.survey.page import KEYS, survey_report
from cloudreg.workflows.registering.clouds import CloudFiles, Writing
from cloudreg.workflows.registering.poses import Poses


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

    @property
    def trusted(self) -> bool:
        """Whether every station is placed and there is no doubt: the exit status 0."""
        return not self.doubts and all(station.placed for station in self.stations)


@dataclass(frozen=True, eq=False)
class Outputs:
    folder: Path
    clouds: CloudFiles
    kept: Sequence[Path]  # the inputs

    @property
    def tables(self) -> dict[str, Path]:
        return csv_paths(self.folder, KEYS)

    def paths(self, placed: Mapping[int, np.ndarray]) -> list[Path]:
        """All but `points.csv`, which gives way to an input or a station of that name."""
        named = [self.folder / "poses.json", self.folder / "report.html"]
        return [*named, *self.clouds.paths(placed), *self.tables.values()]

    def is_input(self, path: Path) -> bool:
        return path.exists() and any(map(path.samefile, self.kept))


def saved(
    poses: Poses, outputs: Outputs, typed: Any, given: Mapping[str, Any], work: Work
) -> SavedSurvey:
    tie, done, system = poses.tie, poses.tie.registration, poses.system.system
    tolerance = None if typed is None else typed_length("--tolerance", typed, done.unit)
    record = Record("register", poses.checksums, given, system.name if system else None)
    report = survey_report(tie, poses.frame, tolerance, record, work)
    doubts = tie.doubts + report.grading.failures

    placed = {k: own.matrix for k, own in enumerate(poses.records) if own.matrix is not None}
    is_result = len(placed) > 1 or tie.fit or poses.stations.held  # the reference alone is none
    placed = placed if is_result else {}
    poses_file, page, *_ = outputs.paths(placed)
    texts = {poses_file: poses.text(doubts, tolerance), page: report.page}
    clouds, points, notes = (
        outputs.clouds.paths(placed),
        outputs.folder / "points.csv",
        [*tie.notes],
    )
    if done.network.ids and (points in clouds or points.is_dir() or outputs.is_input(points)):
        notes.append(f"{points}: is in use, so the targets are not written")
    elif done.network.ids:
        texts[points] = points_text(done.network)
    results = list(texts)
    notes += [
        f"{path}: was there before, and does not belong to this result"
        for path in (points, *outputs.clouds.copies.values(), outputs.clouds.merge)
        if path and path not in results + clouds and path.exists() and not outputs.is_input(path)
    ]
    texts |= {outputs.tables[key]: text for key, text in report.tables.items()}
    # These come first, so that a cloud that cannot be written does not take them along.
    with staged(list(texts), outputs.kept) as drafts:
        for draft, text in zip(drafts, texts.values()):
            draft.write_bytes(text.encode())
    home = None if poses.crs else poses.home
    try:
        writing = Writing(outputs.clouds, placed, poses.system, home, poses.checksums, work.here)
        written = writing.write(outputs.kept)
    finally:
        notes += work.store.save() if work.store else []
    return SavedSurvey(
        **vars(done.survey),
        paths=results + written.paths,
        clouds=written.paths,
        tables=list(outputs.tables.values()),
        targets=done.network if done.network.ids else None,
        control=tie.fit,
        notes=notes + written.notes,
        doubts=doubts + written.failures,
        _summary=wording.summary(poses.frame, report.grading),
        _unit=done.unit,
    )
