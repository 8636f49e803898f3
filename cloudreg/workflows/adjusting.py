"""`cloudreg adjust`: from lists of targets to a folder with the adjusted network."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from cloudreg.geodesy.control.reading import ControlOptions, read_control
from cloudreg.geodesy.network.adjusting import adjust_gathered
from cloudreg.geodesy.network.observations import CONTROL, gather
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io import systems
from cloudreg.io.files import PathLike
from cloudreg.io.names import without_roots
from cloudreg.io.outputs.folder import result_folder
from cloudreg.io.outputs.gate import Gate
from cloudreg.io.saved import records
from cloudreg.io.units import Unit, typed_length, unit_named
from cloudreg.report.delivery.parts import Record, csv_paths
from cloudreg.report.network import tables
from cloudreg.report.network.page import KEYS, network_report
from cloudreg.workflows import arguments
from cloudreg.workflows.arguments import Sigma
from cloudreg_kernels.core.models import model_named

_NOT_RECORDED = ("observations", "output", "overwrite")  # among the report's options


def adjust(
    observations: PathLike | Iterable[PathLike],
    *,
    output: PathLike,
    control: PathLike | None = None,
    model: str = "rigid",
    sigma: Sigma | None = None,
    control_sigma: Sigma | None = None,
    reference: str | None = None,
    keep_all: bool = False,
    columns: str | None = None,
    control_columns: str | None = None,
    control_crs: str | None = None,
    grid_scale: float | str | None = None,
    crs: str | None = None,
    upside_down: bool = False,
    calibrate: bool = False,
    unit: str | None = None,
    tolerance: float | str | None = None,
    overwrite: bool = False,
) -> Network:
    """Adjust many stations on their shared targets, and write the poses, points and report.

    Args:
        observations: A point list for each station, or lists with a `station` column.
        output: The folder for `poses.json`, `points.csv`, `report.html` and its tables.
        control: A list of known points: full, in plan only, or in height only.
        model: "rigid", "levelled", or "similarity" for photogrammetric models.
        sigma: The standard deviation of observations that state none: one, or one for each axis.
        control_sigma: The same for the control, which is otherwise fixed.
        reference: The station whose frame a free network keeps. By default, the first.
        keep_all: Name blunders, but do not remove them.
        columns: What the lists' columns are, where they do not say: as "id,y,x,z".
        control_columns: What the control's columns are, where it does not say: as "id,lat,lon,z".
        control_crs: The control's coordinate system, from which it is projected into `crs`.
        grid_scale: The projection's scale, by which the control's plan is divided about its
            centroid; or "auto", to take that from the coordinate system and the height.
        crs: The coordinate system of the result, as "EPSG:25832".
        upside_down: The result really is turned over, and east and north are not exchanged.
        calibrate: Estimate the scanner's own errors, and take them out. Each station's origin and
            axes must be the scanner's.
        unit: "m", "mm", "ft" or "usft", unless the coordinate system states one. Otherwise metres
            are assumed.
        tolerance: As "3mm", or a number in the unit. A station or target that is worse is a doubt.
        overwrite: Replace a file that cloudreg did not write. An input is never replaced.

    Returns:
        The network. It must not be trusted as it stands if it has `doubts`.

    Raises:
        CloudregError: A file or an option is wrong, or nothing can be adjusted. Nothing is written.

    Examples:
        >>> from pathlib import Path
        >>> import cloudreg
        >>> _ = Path("local.csv").write_text("id,x,y,z\\nA,0,0,0\\nB,9,0,1\\nC,0,8,2\\nD,7,7,5")
        >>> _ = Path("site.csv").write_text("id,x,y,z\\nA,1,0,0\\nB,10,0,1\\nC,1,8,2\\nD,8,7,5")
        >>> lists = ["site.csv", "local.csv"]
        >>> network = cloudreg.workflows.adjust(lists, output="out", sigma=0.001)
        >>> [station.placed for station in network.stations], network.doubts
        ([True, True], [])
    """
    given = {name: value for name, value in locals().items() if name not in _NOT_RECORDED}
    model_named(model)
    lists = arguments.paths("observations", observations)
    known = arguments.optional_path("control", control)
    inputs, outputs = [*lists, *([known] if known else [])], output_files(output)
    home, gate = outputs[0].parent, Gate(inputs, overwrite)
    csv_files = csv_paths(home, KEYS)
    own, of_control = (
        None if value is None else arguments.standard_deviations(value)
        for value in (sigma, control_sigma)
    )
    options, system = (
        ControlOptions(control_columns, control_crs, grid_scale),
        arguments.result_crs(crs),
    )
    options.check(known is not None)
    with result_folder(home, "adjust", gate, [*outputs, *csv_files.values()]) as folder:
        points = read_control(known, options, system) if known else None
        stated = systems.system_of(points.crs if points else system)
        lengths = unit_named(unit)
        seen = gather(lists, points, own, of_control, columns)
        lengths = Unit.of_length(stated.metres) if stated.metres else seen.unit or lengths
        most = None if tolerance is None else typed_length("--tolerance", tolerance, lengths)
        choices = model, reference, keep_all, upside_down, calibrate
        network = adjust_gathered(seen, known is not None, *choices, lengths)

        is_tied = points is not None and network.reference == CONTROL
        frame = tables.frame_record(points if is_tied else None, None if known else system)
        checksums = {path: gate.checksum(path) for path in inputs}
        record = Record("adjust", checksums, given, stated.name if frame["crs"] else None)
        notes, doubts = (without_roots(said, inputs) for said in (network.notes, network.doubts))
        report = network_report(replace(network, notes=notes, doubts=doubts), lengths, most, record)
        texts = dict(zip(outputs[1:], (tables.points_text(network), report.page())))
        texts |= {csv_files[key]: text for key, text in report.csv_files().items()}
        folder.write(texts)
        keys = frame | records.lengths(lengths, most) | {"files": folder.listed(texts)}
        graded = replace(network, doubts=doubts + report.grading.failures)
        folder.write({outputs[0]: tables.poses_text(graded, seen, checksums, keys)})
        folder.commit([outputs[0], *texts])
    return replace(network, doubts=network.doubts + report.grading.failures)


def output_files(output: PathLike) -> list[Path]:
    folder = arguments.path("output", output)
    return [folder / name for name in ("poses.json", "points.csv", "report.html")]
