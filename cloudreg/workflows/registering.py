"""`cloudreg register`: from station files to a folder of results."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cloudreg.batch.device import on_device
from cloudreg.geodesy.control.adjusting import ControlFit
from cloudreg.geodesy.control.reading import Control, ControlOptions, read_control
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io import converting, files, formats, systems
from cloudreg.io.cloud import Source
from cloudreg.io.files import PathLike
from cloudreg.io.motion import Motion
from cloudreg.io.names import station_names
from cloudreg.io.saved import records, results
from cloudreg.io.systems import SystemChoice
from cloudreg.outcomes import Survey
from cloudreg.registration import tying
from cloudreg.registration.finding import without_intensity
from cloudreg.registration.station.reading import sources
from cloudreg.registration.survey.initial import InitialPoses
from cloudreg.registration.survey.run import Options, linked
from cloudreg.registration.tying import Tie
from cloudreg.registration.work import Progress, Work
from cloudreg.report.control import tables
from cloudreg.report.network.tables import findings_record, frame_record, points_text
from cloudreg.report.survey.page import survey_page
from cloudreg.workflows import arguments
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import model_named


@dataclass(frozen=True, eq=False)
class SavedSurvey(Survey):
    """A `Survey` whose files have been written.

    Attributes:
        paths: `poses.json`, `report.html`, `points.csv` if there are targets, and the clouds.
        clouds: Those clouds alone.
        targets: The adjusted targets and the tests of their sightings, or None if there are none.
        control: The control's residuals and tests, if the survey is in its frame.
        notes: Whatever was assumed, set aside, or could not be carried over.
        doubts: Reasons not to trust the targets, or the tie to the control.
    """

    paths: list[Path]
    clouds: list[Path]
    targets: Network | None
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
    targets: Path | None
    control: Control | None
    checks: list[str]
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
    no_targets: bool = False,
    check: str | Sequence[str] | None = None,
    control_columns: str | None = None,
    control_crs: str | None = None,
    grid_scale: float | str | None = None,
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
        control: A list of known points, into whose frame the survey is put. They are matched to
            the targets by their geometry, or by id to a list of `targets`.
        targets: A list of `station,id,x,y,z`, each in its station's own frame. By default, spheres
            and checkerboards are looked for.
        no_targets: Do not look for any.
        check: The ids of control points that are reported but not used.
        control_columns: What the control's columns are, where it does not say: as "id,lat,lon,z".
        control_crs: The control's coordinate system, from which it is projected into `crs`.
        grid_scale: The projection's scale, by which the control's plan is divided about its
            centroid; or "auto", to take that from the coordinate system and the height.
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
        (True, ['poses.json', 'report.html', 'points.csv', 's0.ply', 's1.laz'])
    """
    inputs, folder = arguments.paths("files", files), arguments.path("output", output)
    listed, known = (
        arguments.optional_path("targets", targets),
        arguments.optional_path("control", control),
    )
    options = Options(reference, initial, model, levelled, voxel, no_targets)
    reading = ControlOptions(control_columns, control_crs, grid_scale)
    reading.check(known is not None)
    if check and not known:
        raise CloudregError("--check needs --control")
    if known and no_targets and not listed:
        raise CloudregError(
            "--control needs targets: drop --no-targets, or list them with --targets"
        )
    points = (
        read_control(known, reading, arguments.result_crs(crs), needs_ids=False) if known else None
    )
    checks = arguments.ids(check, points.ids) if points else []
    if points:
        tying.check_control(points, checks, options.motions)
    merged = arguments.optional_path("merge", merge)
    wanted = _FileOptions(poses_only, merged, listed, points, checks, crs, columns)
    with on_device(device):
        return _register(inputs, folder, options, Work(progress) if progress else Work(), wanted)


def _register(
    inputs: Sequence[Path], folder: Path, options: Options, work: Work, wanted: _FileOptions
) -> SavedSurvey:
    files.check_distinct(inputs)
    copies, kept = (
        _copies(inputs, folder),
        [*inputs, *filter(None, [wanted.targets, wanted.control.path if wanted.control else None])],
    )
    poses, page, points = (folder / name for name in ("poses.json", "report.html", "points.csv"))
    merged = [wanted.merge] if wanted.merge else []
    for path in merged:
        _check_merged(path, copies)
    moved = [] if wanted.poses_only else copies.values()
    files.check_outputs([poses, page, *moved, *merged], kept)
    systems.crs_choice(wanted.crs, None)
    notes = [] if model_named(options.model).scales else sources.different_units(inputs)
    scans = sources.stations_in(inputs, wanted.columns)
    names = station_names(scans)
    if wanted.targets:
        options = replace(options, listed=tying.read_targets(wanted.targets, names))
        notes += options.listed.notes if options.listed else []

    done = linked(scans, options, work).registration()
    tie = (
        tying.tie(done, wanted.control, wanted.checks)
        if wanted.control
        else Tie(done, None, [], [])
    )
    survey, network = tie.registration.survey, tie.registration.network
    tied = wanted.control if tie.fit else None
    tie = replace(tie, notes=tie.notes + network.notes, doubts=tie.doubts + network.doubts)
    placed = {i: s.transform.matrix for i, s in enumerate(survey.stations) if s.placed}
    placed = placed if len(placed) > 1 or tied else {}  # the reference by itself is no result
    home = next(scan.path for scan, s in zip(scans, survey.stations) if s.name == survey.reference)
    crs_choice = _crs_choice(wanted, tied, home)
    motions = {} if wanted.poses_only else _motions(scans, placed)
    clouds = [*(copies[path] for path in motions), *(merged if placed else [])]
    is_taken = (
        points in clouds or points.is_dir() or (points.exists() and any(map(points.samefile, kept)))
    )
    outputs = [poses, page, *([points] if network.ids and not is_taken else []), *clouds]
    notes += without_intensity([own.scan for own in done.stations], names) + tie.notes
    notes += [f"{points}: is in use, so the targets are not written"] * bool(
        network.ids and is_taken
    )
    notes += [
        f"{path}: was there before, and does not belong to this result"
        for path in (points, *copies.values(), *merged)
        if path not in outputs and path.exists() and not any(map(path.samefile, kept))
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
            drafts[poses].write_text(_poses_text(tie, scans, tied, crs_choice), encoding="utf-8")
            if points in drafts and points not in clouds:
                drafts[points].write_text(points_text(network), encoding="utf-8")
            html = survey_page(tie, [scan.path for scan in scans])
            drafts[page].write_text(html, encoding="utf-8")

        work.each("drawing the report", report, [None])
        notes += [note for said in work.each("writing", write, list(motions)) for note in said]
        for path in merged if placed else []:
            parts = [converting.Part(k, scans[k], Motion(placed[k])) for k in placed]
            said = converting.write(drafts[path], parts, crs_choice, True, work.progress)
            notes += [f"{path}: {note}" for note in said]
    return SavedSurvey(
        **vars(survey),
        paths=outputs,
        clouds=clouds,
        targets=network if network.ids else None,
        control=tie.fit,
        notes=notes,
        doubts=tie.doubts,
    )


def _crs_choice(wanted: _FileOptions, tied: Control | None, home: Path) -> SystemChoice:
    """That of what is written. A survey that is not tied is not in its control's system."""
    if tied:
        system = None if tied.crs is None else systems.system_of(tied.crs)
        return (
            systems.crs_choice(wanted.crs, None)
            if wanted.crs
            else SystemChoice(system, whose="taken from the control")
        )
    is_controls = wanted.control and arguments.result_crs(wanted.crs)
    return systems.crs_choice(None if is_controls else wanted.crs, formats.system(home))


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
    tie: Tie, scans: Sequence[Source], tied: Control | None, crs_choice: SystemChoice
) -> str:
    survey, network = tie.registration.survey, tie.registration.network
    stations = [
        records.station(own, str(s.path), s.scan or 0) for own, s in zip(survey.stations, scans)
    ]
    more = frame_record(tied, None) | {"crs": (crs_choice.system and crs_choice.system.wkt) or None}
    more |= {"doubts": tie.doubts} | findings_record(network)
    if tie.fit:
        more["control"] = {"from_station": survey.reference} | tables.record(tie.fit, [])
    reference = CONTROL if tied else survey.reference
    return results.poses_text(reference, stations, [*map(records.link, survey.links)], more)
