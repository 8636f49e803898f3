"""`cloudreg adjust`: from lists of targets to a folder with the adjusted network."""

from collections.abc import Iterable
from pathlib import Path

from cloudreg.geodesy.control.reading import ControlOptions, read_control
from cloudreg.geodesy.network.adjusting import adjust_gathered
from cloudreg.geodesy.network.observations import CONTROL, gather
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io import files
from cloudreg.io.files import PathLike
from cloudreg.report.network import tables
from cloudreg.workflows import arguments
from cloudreg.workflows.arguments import Sigma
from cloudreg_kernels.core.models import model_named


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
) -> Network:
    """Adjust many stations on their shared targets, and write the poses, points and report.

    Args:
        observations: A point list for each station, or lists with a `station` column.
        output: The folder for `poses.json`, `points.csv` and `report.html`.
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
    model_named(model)
    lists = arguments.paths("observations", observations)
    known = arguments.optional_path("control", control)
    inputs, outputs = [*lists, *([known] if known else [])], output_files(output)
    files.check_outputs(outputs, inputs)
    own, of_control = (
        None if given is None else arguments.standard_deviations(given)
        for given in (sigma, control_sigma)
    )
    options, system = (
        ControlOptions(control_columns, control_crs, grid_scale),
        arguments.result_crs(crs),
    )
    options.check(known is not None)
    points = read_control(known, options, system) if known else None
    seen = gather(lists, points, own, of_control, columns)
    network = adjust_gathered(seen, known is not None, model, reference, keep_all)
    page = tables.network_document(network).page()
    is_tied = points is not None and network.reference == CONTROL
    frame = tables.frame_record(points if is_tied else None, None if known else system)
    texts = tables.poses_text(network, seen, frame), tables.points_text(network), page
    with files.staged(outputs, inputs) as drafts:
        for draft, text in zip(drafts, texts):
            draft.write_text(text, encoding="utf-8")
    return network


def output_files(output: PathLike) -> list[Path]:
    folder = arguments.path("output", output)
    return [folder / name for name in ("poses.json", "points.csv", "report.html")]
