"""The function `register`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cloudreg.batch.cluster import Client, connected
from cloudreg.batch.device import on_device
from cloudreg.geodesy.control.reading import Control, ControlOptions, read_control
from cloudreg.io import formats, systems
from cloudreg.io.files import PathLike, check_outputs, checksum
from cloudreg.io.names import is_path, listing
from cloudreg.io.saved.edits import read_edits
from cloudreg.io.saved.held import read_held
from cloudreg.io.units import typed_length, unit_named
from cloudreg.registration import tying
from cloudreg.registration.correcting import registered
from cloudreg.registration.finding import without_intensity
from cloudreg.registration.keeping import store_in
from cloudreg.registration.shelf import Shelf
from cloudreg.registration.station.reading import sources
from cloudreg.registration.survey.initial import OWN_FRAMES, InitialPoses
from cloudreg.registration.survey.preparing import Options, Run
from cloudreg.registration.tying import Tie
from cloudreg.registration.work import Progress, Work
from cloudreg.workflows import arguments
from cloudreg.workflows.registering import inputs
from cloudreg.workflows.registering.clouds import CloudFiles
from cloudreg.workflows.registering.poses import Poses
from cloudreg.workflows.registering.saving import Outputs, SavedSurvey, saved
from cloudreg_kernels.core.errors import CloudregError

_NOT_RECORDED = ("files", "output", "progress", "client")  # among the report's options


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
    upside_down: bool = False,
    unit: str | None = None,
    tolerance: float | str | None = None,
    edits: PathLike | None = None,
    hold: PathLike | None = None,
    crs: str | None = None,
    columns: str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
) -> SavedSurvey:
    """Place stations in one frame, and write their poses, a report and the moved files.

    Args:
        files: Two or more stations, in any order; their folder; or a file of several scans.
        output: The folder for `poses.json`, `report.html` and the moved files. Work on unchanged
            files is kept there, and used again.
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
        upside_down: The result really is turned over, and east and north are not exchanged.
        unit: "m", "mm", "ft" or "usft", for files that state none. Otherwise metres are assumed.
        tolerance: As "3mm", or a number in the survey's unit. A station, link, target or check
            point that is worse is a doubt.
        edits: A TOML file of corrections: `[[forbid]]`, `[[join]]` and `[[drop]]`.
        hold: An earlier `poses.json`. Its placed stations keep their matrices, and the others join
            them.
        crs: The coordinate system of what is written: "keep", "none", or one as "EPSG:25832".
        columns: What the columns of text files are, where they do not say: as "y,x,z".
        device: "cpu", "gpu", or one such as "gpu:1". By default, JAX's first choice.
        progress: Is called with the name of a stage, its items done, and all its items.
        scheduler: The address of a Dask cluster, whose workers then read the stations and keep
            them. They must see the files under the same paths. `device` is then theirs.
        client: A `dask.distributed.Client`, in place of that address.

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
        for name in ("targets", "control", "edits", "hold")
    }
    options = Options(reference, initial, model, levelled, voxel, no_targets, unit=unit_named(unit))
    if tolerance is not None:
        typed_length("--tolerance", tolerance, options.unit)
    reading = ControlOptions(control_columns, control_crs, grid_scale, upside_down or None)
    known, checks = _control(lists["control"], reading, check, crs, options, bool(targets))
    systems.crs_choice(crs, None)
    held = read_held(lists["hold"]) if lists["hold"] else None
    merged = arguments.optional_path("merge", merge)
    paths = inputs.with_held_files(arguments.clouds(files, [merged, *lists.values()]), held)
    stations = inputs.Stations(paths, sources.stations_in(paths, columns), held)
    options.check(len(stations.scans))
    if lists["targets"]:
        options = replace(options, listed=tying.read_targets(lists["targets"], stations.names))
    if path := lists["edits"]:
        own = read_edits(path, stations.names, [scan.path for scan in stations.scans])
        inputs.check_drops(path, own, stations.names, options)
        options = replace(options, edits=own)

    clouds = CloudFiles(paths, stations.scans, folder, poses_only, merged)
    clouds.check_merge()
    # The poses that are held may be those of the output folder, since they are written again.
    kept = [*paths, *(path for name, path in lists.items() if path and name != "hold")]
    outputs = Outputs(folder, clouds, kept)
    check_outputs(outputs.paths(dict.fromkeys(range(len(stations.scans)), np.eye(4))), kept)

    if scheduler and client is not None:
        raise CloudregError("give a scheduler or a client, not both")
    is_remote = bool(scheduler) or client is not None
    with connected(scheduler) as own_client, on_device(None if is_remote else device):
        shelf = Shelf(next(x for x in (folder, *folder.absolute().parents) if x.is_dir()))
        work = Work(progress or Work.progress, None, shelf).on(own_client or client, device)
        earlier = [Path(initial)] if is_path(initial) and initial != OWN_FRAMES else []  # type: ignore[arg-type]
        read = list(dict.fromkeys([*paths, *filter(None, lists.values()), *earlier]))
        checksums = dict(zip(read, work.here.each("taking checksums", checksum, read)))
        options = inputs.holding(stations, replace(options, checksums=checksums))
        # A glTF file's points may be in another file, whose changes would go unnoticed.
        if not any(path.suffix.lower() == ".gltf" for path in paths):
            work = replace(work, store=store_in(folder))
        run = Run.of(stations.scans, options, work)
        tie = _noted(registered(run, known, checks), stations, run)
        return saved(Poses(tie, stations, known, crs, checksums), outputs, tolerance, given, work)


def _control(
    path: Path | None,
    reading: ControlOptions,
    check: str | Sequence[str] | None,
    crs: str | None,
    options: Options,
    has_list: bool,
) -> tuple[Control | None, list[str]]:
    """The control, and the ids of its check points."""
    reading.check(path is not None)
    if path is None:
        if check:
            raise CloudregError("--check needs --control")
        return None, []
    if options.no_targets and not has_list:
        raise CloudregError(
            "--control needs targets: drop --no-targets, or list them with --targets"
        )
    control = read_control(path, reading, arguments.result_crs(crs), needs_ids=False)
    checks = arguments.ids(check, control.ids)
    tying.check_control(control, checks, options.motions)
    return control, checks


def _noted(tie: Tie, stations: inputs.Stations, run: Run) -> Tie:
    """The tie with every note and doubt on the survey, and with the unit of its frame."""
    done, held, options = tie.registration, stations.held, run.options
    if held and (held.unit or options.motions.scales):
        done = replace(done, unit=held.unit or options.unit)
    scans = dict(zip(run.names, (station.scan for station in run.stations)))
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
    if stations.absent:
        notes.append(
            f"the files of the held {listing(stations.absent)} were not found, so they are in "
            "poses.json alone"
        )
    notes += tie.notes + done.network.notes
    return replace(tie, registration=done, notes=notes, doubts=tie.doubts + done.network.doubts)
