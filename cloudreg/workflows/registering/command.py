"""The function `register`."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from cloudreg.batch.cluster import Client, connected
from cloudreg.batch.device import on_device
from cloudreg.geodesy.control.reading import Control, ControlOptions, read_control
from cloudreg.io import systems
from cloudreg.io.files import PathLike, check_readable
from cloudreg.io.names import is_path, listing
from cloudreg.io.outputs.folder import ResultFolder, locked
from cloudreg.io.outputs.gate import Gate
from cloudreg.io.saved.edits import read_edits
from cloudreg.io.saved.held import read_held
from cloudreg.io.text.settings import read_about
from cloudreg.io.units import typed_length, unit_named
from cloudreg.outcomes import CONFIDENCE
from cloudreg.registration import tying
from cloudreg.registration.carrying import carried_on
from cloudreg.registration.correcting import registered
from cloudreg.registration.keeping import store_in
from cloudreg.registration.shelf import Shelf
from cloudreg.registration.station.reading import sources
from cloudreg.registration.survey.initial import OWN_FRAMES, InitialPoses
from cloudreg.registration.survey.preparing import Options, Run
from cloudreg.registration.work import Progress, Work
from cloudreg.workflows import arguments
from cloudreg.workflows.registering import block, inputs
from cloudreg.workflows.registering.earlier import Earlier
from cloudreg.workflows.registering.findings import noted
from cloudreg.workflows.registering.outputs import Outputs
from cloudreg.workflows.registering.poses import Poses
from cloudreg.workflows.registering.saving import SavedSurvey, saved
from cloudreg_kernels.core.errors import CloudregError

_NEEDS_TARGETS = "--control needs targets: drop --no-targets, or list them with --targets"
_NOT_RECORDED = ("files", "output", "progress", "client", "overwrite")  # among the report's options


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
    confidence: float = CONFIDENCE,
    calibrate: bool = False,
    check: str | Sequence[str] | None = None,
    control_columns: str | None = None,
    control_crs: str | None = None,
    grid_scale: float | str | None = None,
    upside_down: bool = False,
    unit: str | None = None,
    tolerance: float | str | None = None,
    edits: PathLike | None = None,
    hold: PathLike | None = None,
    about: PathLike | None = None,
    crs: str | None = None,
    columns: str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    overwrite: bool = False,
) -> SavedSurvey:
    """Place stations in one frame, and write their poses, a report and the moved files.

    Args:
        files: Two or more stations, in any order; their folder; or a file of several scans.
        output: The folder for `poses.json`, `report.html` and the moved files. Work on unchanged
            files is kept there, and used again.
        reference: The number, name or path of the station whose frame is kept. By default, the
            first of the largest linked group, unless it leans and the others are level.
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
        confidence: The least probability with which a station is placed.
        calibrate: Estimate the scanner's own errors, and take them out of the moved points.
        check: The ids of control points that are tested but not used.
        control_columns: What the control's columns are, where it does not say: as "id,lat,lon,z".
        control_crs: The control's coordinate system, from which it is projected into `crs`.
        grid_scale: The projection's scale, by which the control's plan is divided about its
            centroid; or "auto", to take that from the coordinate system and the height.
        upside_down: The result really is turned over, and east and north are not exchanged.
        unit: "m", "mm", "ft" or "usft", for files that state none. Otherwise metres are assumed.
        tolerance: As "3mm", or a number in the survey's unit. A station, link, target or check
            point that is worse is a doubt.
        edits: A TOML file of corrections: `[[forbid]]`, `[[near]]`, `[[join]]` and `[[drop]]`;
            and of where the control is: `[[name]]` and `[[setup]]`.
        hold: An earlier `poses.json`. Its placed stations keep their matrices, and the others join
            them. If that survey is local, `control` moves them all as one block.
        about: A TOML file with any of `project`, `client`, `surveyor`, `instrument` and `date`,
            for the head of the report.
        crs: The coordinate system of what is written: "keep", "none", or one as "EPSG:25832".
        columns: What the columns of text files are, where they do not say: as "y,x,z".
        device: "cpu", "gpu", or one such as "gpu:1". By default, JAX's first choice.
        progress: Is called with the name of a stage, its items done, and all its items.
        scheduler: The address of a Dask cluster, whose workers then read the stations and keep
            them. They must see the files under the same paths. `device` is then theirs.
        client: A `dask.distributed.Client`, in place of that address.
        overwrite: Replace a file that cloudreg did not write. An input is never replaced.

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
    given = {name: value for name, value in locals().items() if name not in _NOT_RECORDED}
    folder = arguments.path("output", output)
    lists = {
        name: arguments.optional_path(name, given[name])
        for name in ("targets", "control", "edits", "hold", "about")
    }
    job = read_about(lists["about"]) if lists["about"] else {}
    options = Options(reference, initial, model, levelled, voxel, no_targets, confidence, calibrate)
    options = replace(options, unit=unit_named(unit))
    if tolerance is not None:
        typed_length("--tolerance", tolerance, options.unit)
    if control and no_targets and not (targets or edits):  # whose set-ups would do
        raise CloudregError(_NEEDS_TARGETS)
    reading = ControlOptions(control_columns, control_crs, grid_scale, upside_down or None)
    known, checks = _control(lists["control"], reading, check, crs, options)
    systems.crs_choice(crs, None)
    if scheduler and client is not None:
        raise CloudregError("give a scheduler or a client, not both")
    if is_path(initial) and initial != OWN_FRAMES:
        lists["initial"] = Path(initial)  # type: ignore[arg-type]
    merged, is_remote = (
        arguments.optional_path("merge", merge),
        bool(scheduler) or client is not None,
    )

    with ExitStack() as stack:
        stack.enter_context(locked(folder))
        stations, gate = _stations(files, lists, merged, folder, columns, overwrite)
        options = _for_stations(options, stations, lists, known)
        if known and not checks and stations.held and stations.held.control:
            checks = [name for name in stations.held.control.checks if name in known.ids]
        result = stack.enter_context(ResultFolder(folder, "register", gate))
        has_targets = not no_targets or bool(targets or hold or known)
        outputs = Outputs.planned(result, stations, poses_only, merged, has_targets)

        own_client = stack.enter_context(connected(scheduler))
        stack.enter_context(on_device(None if is_remote else device))
        work = Work(progress or Work.progress, None, Shelf(folder)).on(own_client or client, device)
        read = list(dict.fromkeys([*stations.paths, *filter(None, lists.values())]))
        checksums = dict(zip(read, work.here.each("taking checksums", gate.checksum, read)))
        options = inputs.holding(stations, replace(options, checksums=checksums))
        # A glTF file's points may be in another file, whose changes would go unnoticed.
        if not any(path.suffix.lower() == ".gltf" for path in stations.paths):
            work = replace(work, store=store_in(folder))
        run = Run.of(stations.scans, options, work)
        tie, held = registered(run, known, checks), options.held
        if tie.fit and held.is_local:
            tie, stations, held = block.moved_onto_control(tie, stations, held)
            outputs = replace(outputs, is_continued=False)
        tie = noted(tie, stations, run)
        done, points = carried_on(tie.registration, held)
        poses = Poses(replace(tie, registration=done), points, stations, known, crs, checksums, job)
        return saved(poses, outputs, tolerance, given, work)


def _stations(
    files: PathLike | Iterable[PathLike],
    lists: Mapping[str, Path | None],
    merged: Path | None,
    folder: Path,
    columns: str | None,
    overwrite: bool,
) -> tuple[inputs.Stations, Gate]:
    """The stations, and a gate that guards them and the lists."""
    for path in filter(None, lists.values()):
        check_readable(path)
    before = ResultFolder(folder, "register", Gate())
    held = Earlier(read_held(lists["hold"]), before.gate) if lists["hold"] else None
    # A merged cloud among the stations is none only if an earlier run put it there.
    besides = [*lists.values(), merged if merged and before.is_own(merged) else None]
    moved = before.own_files() if held else []
    paths = inputs.with_held_files(arguments.clouds(files, besides), held, moved)
    stations = inputs.Stations(
        paths, sources.stations_in(paths, columns), held.survey if held else None
    )
    # Poses that are held or started from may be the folder's own, which this run carries on.
    own = (folder / "poses.json").resolve()
    guarded = [
        path
        for name, path in lists.items()
        if path and not (name in ("hold", "initial") and path.resolve() == own)
    ]
    return stations, Gate([*paths, *guarded], overwrite, before.gate.known)


def _for_stations(
    options: Options,
    stations: inputs.Stations,
    lists: Mapping[str, Path | None],
    control: Control | None,
) -> Options:
    """The options with the listed targets and the edits."""
    options.check(len(stations.scans))
    if lists["targets"]:
        options = replace(options, listed=tying.read_targets(lists["targets"], stations.names))
    if path := lists["edits"]:
        own = read_edits(path, stations.names, [scan.path for scan in stations.scans])
        inputs.check_drops(path, own, stations.names, options)
        inputs.check_control_edits(path, own, control)
        if control and options.no_targets and not (options.listed or own.setups):
            raise CloudregError(_NEEDS_TARGETS)
        options = replace(options, edits=own)
    if control and stations.held and stations.held.is_local and stations.absent:
        raise CloudregError(
            f"{stations.held.path}: moves onto the control as a whole, so it needs the scans of "
            f"{listing([own.name for own in stations.absent])} too"
        )
    return options


def _control(
    path: Path | None,
    reading: ControlOptions,
    check: str | Sequence[str] | None,
    crs: str | None,
    options: Options,
) -> tuple[Control | None, list[str]]:
    """The control, and the ids of its check points."""
    reading.check(path is not None)
    if path is None:
        if check:
            raise CloudregError("--check needs --control")
        return None, []
    control = read_control(path, reading, arguments.result_crs(crs), needs_ids=False)
    checks = arguments.ids(check, control.ids)
    tying.check_control(control, checks, options.motions)
    return control, checks
