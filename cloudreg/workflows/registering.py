"""`cloudreg register`: from station files to a folder of results."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.batch.device import on_device
from cloudreg.geodesy.control.adjusting import ControlFit
from cloudreg.io import converting, files, formats, systems
from cloudreg.io.cloud import Source
from cloudreg.io.files import PathLike
from cloudreg.io.motion import Motion
from cloudreg.io.names import station_names
from cloudreg.io.saved import records, results
from cloudreg.io.systems import SystemChoice
from cloudreg.outcomes import Survey
from cloudreg.registration import tying
from cloudreg.registration.station.reading import sources
from cloudreg.registration.survey.initial import InitialPoses
from cloudreg.registration.survey.run import Options, run
from cloudreg.registration.tying import Tie
from cloudreg.registration.work import Progress, Work
from cloudreg.report.control import tables
from cloudreg.report.survey.page import survey_page
from cloudreg.workflows import arguments
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import model_named


@dataclass(frozen=True, eq=False)
class SavedSurvey(Survey):
    """A `Survey` whose files have been written.

    Attributes:
        paths: `poses.json`, `report.html`, and then the clouds.
        control: The fit that put the survey into the control's frame, if there is one.
        notes: Whatever was assumed, or could not be carried over.
        doubts: Reasons not to trust the tie to the control.
    """

    paths: list[Path]
    control: ControlFit | None
    notes: list[str]
    doubts: list[str]

    @property
    def trusted(self) -> bool:
        """Whether every station is placed and there is no doubt: the exit status 0."""
        return not self.doubts and all(station.placed for station in self.stations)


@dataclass(frozen=True)
class _FileOptions:
    """What is read and written, besides the stations and the reports."""

    poses_only: bool
    merge: Path | None
    control: tuple[Path, Path] | None  # the targets, and the control that they are tied to
    crs: str | None
    columns: str | None


def register(
    files: PathLike | Iterable[PathLike],
    *,
    output: PathLike,
    reference: int | PathLike | None = None,
    initial: InitialPoses | None = None,
    levelled: bool = False,
    voxel: float | None = None,
    model: str = "rigid",
    poses_only: bool = False,
    merge: PathLike | None = None,
    control: PathLike | None = None,
    targets: PathLike | None = None,
    crs: str | None = None,
    columns: str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> SavedSurvey:
    """Place stations in one frame, and write their poses, a report and the moved files.

    Args:
        files: Two or more stations, in any order, or a file that holds several scans.
        output: The folder for `poses.json`, `report.html` and the moved files.
        reference: The number, name or path of the station whose frame is kept. By default, the
            first of the largest linked group.
        initial: Rough poses, as for `cloudreg.register`.
        levelled: Keep z as it is, and turn the stations about it alone.
        voxel: The grid for matching, in the reference's unit. By default it comes from the data.
        model: "rigid", "translation", or "similarity" for an unknown scale.
        poses_only: Write no moved files.
        merge: Also write one LAS, LAZ, PLY, PCD or E57 cloud that records each point's station.
        control: A list of known points, into whose frame the survey is put. It needs `targets`.
        targets: Those points as `station,id,x,y,z`, each in its station's own frame.
        crs: The coordinate system of what is written: "keep", "none", or one as "EPSG:25832".
        columns: What the columns of text files are, where they do not say: as "y,x,z".
        device: "cpu", "gpu", or one such as "gpu:1". By default, JAX's first choice.
        progress: Is called with the name of a stage, its items done, and all its items.

    Returns:
        The survey. Unless it is `trusted`, a station's `reason` or its `doubts` say why not.

    Raises:
        CloudregError: A file or an option is wrong. Nothing is written.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> import cloudreg
        >>> survey = cloudreg.workflows.register(["demo/s0.ply", "demo/s1.laz"], output="out")
        >>> survey.trusted, [path.name for path in survey.paths]
        (True, ['poses.json', 'report.html', 's0.ply', 's1.laz'])
    """
    if (control is None) != (targets is None):
        raise CloudregError("--control and --targets go together")
    tied = None
    if targets is not None and control is not None:
        tied = arguments.path("targets", targets), arguments.path("control", control)
    wanted = _FileOptions(poses_only, arguments.optional_path("merge", merge), tied, crs, columns)
    inputs, folder = arguments.paths("files", files), arguments.path("output", output)
    options = Options(reference, initial, model, levelled, voxel)
    with on_device(device):
        return _register(inputs, folder, options, Work(progress) if progress else Work(), wanted)


def _register(
    inputs: Sequence[Path], folder: Path, options: Options, work: Work, wanted: _FileOptions
) -> SavedSurvey:
    files.check_distinct(inputs)
    copies, kept = _copies(inputs, folder), [*inputs, *(wanted.control or ())]
    poses, page = folder / "poses.json", folder / "report.html"
    merged = [wanted.merge] if wanted.merge else []
    for path in merged:
        _check_merged(path, copies)
    moved = [] if wanted.poses_only else copies.values()
    files.check_outputs([poses, page, *moved, *merged], kept)
    systems.crs_choice(wanted.crs, None)
    notes = [] if model_named(options.model).scales else sources.different_units(inputs)
    scans = sources.stations_in(inputs, wanted.columns)
    model = tying.tie_model(options.model, options.levelled)
    targets = wanted.control and tying.read_targets(*wanted.control, station_names(scans), model)

    survey, stations = run(scans, options, work)
    centroids = [own.from_file.inverse().apply(own.centroid) for own in stations]
    tie = tying.tie(survey, targets, centroids, model) if targets else None
    survey, tied = (tie.survey, bool(tie.fit)) if tie else (survey, False)
    placed = {i: s.transform.matrix for i, s in enumerate(survey.stations) if s.placed}
    placed = placed if len(placed) > 1 or tied else {}  # the reference by itself is no result
    home = next(scan.path for scan, s in zip(scans, survey.stations) if s.name == survey.reference)
    crs_choice = systems.crs_choice(wanted.crs, None if tied else formats.system(home))
    motions = {} if wanted.poses_only else _motions(scans, placed)
    outputs = [poses, page, *(copies[path] for path in motions), *(merged if placed else [])]
    notes += tie.notes if tie else []
    notes += [
        f"{path}: was there before, and does not belong to this result"
        for path in (*copies.values(), *merged)
        if path not in outputs and path.exists() and not any(map(path.samefile, inputs))
    ]
    with files.staged(outputs, kept) as staged:
        drafts = dict(zip(outputs, staged))

        def write(path: Path) -> list[str]:
            own = (
                None
                if path == home and motions[path].is_identity and not wanted.crs
                else crs_choice
            )
            said = formats.write_moved(
                Source(path, None, wanted.columns), drafts[copies[path]], motions[path], own
            )
            said += _left_out([scan for scan in scans if scan.path == path], motions[path])
            return [f"{copies[path]}: {note}" for note in said]

        def report(_: None) -> None:
            drafts[poses].write_text(_poses_text(survey, scans, tie, crs_choice), encoding="utf-8")
            html = survey_page(survey, stations, [scan.path for scan in scans], tie)
            drafts[page].write_text(html, encoding="utf-8")

        work.each("drawing the report", report, [None])
        notes += [note for said in work.each("writing", write, list(motions)) for note in said]
        for path in merged if placed else []:
            parts = [converting.Part(k, scans[k], Motion(placed[k])) for k in placed]
            said = converting.write(drafts[path], parts, crs_choice, True, work.progress)
            notes += [f"{path}: {note}" for note in said]
    fit, doubts = (tie.fit, tie.doubts) if tie else (None, [])
    return SavedSurvey(**vars(survey), paths=outputs, control=fit, notes=notes, doubts=doubts)


def _check_merged(path: Path, copies: dict[Path, Path]) -> None:
    converting.check_format(path, numbered=True)
    taken = {str(copy.resolve()).casefold() for copy in copies.values()}
    if str(path.resolve()).casefold() in taken:
        raise CloudregError(f"{path}: is a moved station's name; choose another for --merge")


def _left_out(scans: Sequence[Source], motion: Motion) -> list[str]:
    left = [str(scan.scan) for scan in scans if not motion.of_scan(scan.scan or 0)]
    return [f"the scans that are not placed are left out: {', '.join(left)}"] if left else []


def _copies(inputs: Sequence[Path], folder: Path) -> dict[Path, Path]:
    """The path of each moved file: its own file name, or its station's name where that is taken."""
    taken, copies = set(), {}
    for name, path in zip(station_names(inputs), inputs):
        copies[path] = folder / (name + path.suffix if path.name.casefold() in taken else path.name)
        taken.add(path.name.casefold())
    return copies


def _motions(scans: Sequence[Source], placed: dict[int, np.ndarray]) -> dict[Path, Motion]:
    by_file: dict[Path, dict[int | None, np.ndarray]] = {}
    for index, matrix in placed.items():
        by_file.setdefault(scans[index].path, {})[scans[index].scan] = matrix
    return {
        path: Motion(own[None]) if None in own else Motion.by_scan(own)  # type: ignore[arg-type]
        for path, own in by_file.items()
    }


def _poses_text(
    survey: Survey, scans: Sequence[Source], tie: Tie | None, crs_choice: SystemChoice
) -> str:
    stations = [
        records.station(own, str(s.path), s.scan or 0) for own, s in zip(survey.stations, scans)
    ]
    more: dict[str, object] = {"crs": (crs_choice.system and crs_choice.system.wkt) or None}
    if tie and tie.fit:
        more["control"] = tables.record(tie.fit, []) | {"doubts": tie.doubts}
    return results.poses_text(survey.reference, stations, [*map(records.link, survey.links)], more)
