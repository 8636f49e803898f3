"""`cloudreg fit`: from two point lists to a `transform.json`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cloudreg.geodesy.control import matching
from cloudreg.geodesy.control.adjusting import adjust_pairs
from cloudreg.geodesy.control.reading import grid_scale_in
from cloudreg.geodesy.control.solving import ControlFit, NoFit
from cloudreg.geodesy.helmert import Helmert
from cloudreg.io.files import PathLike
from cloudreg.io.names import unrooted
from cloudreg.io.outputs.gate import Gate, OutputFile
from cloudreg.io.saved.results import TRANSFORM, transform_text
from cloudreg.report.control import tables
from cloudreg.workflows import arguments
from cloudreg.workflows.arguments import Sigma
from cloudreg_kernels.core.errors import check_choice
from cloudreg_kernels.core.models import ADJUSTED_MODELS

_HARMLESS_DEPARTURE = 1e-4  # of the small-angle form from the exact one, in the target's unit


@dataclass(frozen=True, eq=False)
class ReportedFit(ControlFit):
    """A `ControlFit` of two files.

    Attributes:
        helmerts: The transform in the position-vector and the coordinate-frame convention. There
            are none for the conformal model.
        json: The text of `transform.json`.
    """

    helmerts: list[Helmert] = field(default_factory=list)
    json: str = field(default="", repr=False)


def fit(
    source: PathLike,
    target: PathLike,
    *,
    model: str = "similarity",
    output: PathLike | None = None,
    sigma: Sigma | None = None,
    source_sigma: Sigma | None = None,
    check: str | Sequence[str] | None = None,
    reject: bool = False,
    small_angle: bool = False,
    pivot: bool = False,
    columns: str | Sequence[str] | None = None,
    grid_scale: float | str | None = None,
    crs: str | None = None,
    upside_down: bool = False,
    overwrite: bool = False,
) -> ReportedFit:
    """Adjust a transform to two point lists, matched by id, or by row where they have no ids.

    Args:
        source: The points in the system to be moved.
        target: The same points in the system to move to.
        model: Any model of `cloudreg.fit`, or "conformal".
        output: Where to save the result as `transform.json`.
        sigma: The standard deviation of the target's coordinates: one, or one for each axis. It
            replaces those of the list.
        source_sigma: The same for the source.
        check: The ids of points that are tested but not used.
        reject: Remove suspect points one at a time.
        small_angle: Give the Helmert parameters in the small-angle form.
        pivot: Give the Helmert parameters about the source's centroid.
        columns: What the columns are, as "id,y,x,z": once for both lists, or once for each.
        grid_scale: The scale of the target's projection, by which its plan is divided about its
            centroid; or "auto", to take that from `crs` and the height.
        crs: The target's coordinate system, as "EPSG:25832".
        upside_down: The result really is turned over, and east and north are not exchanged.
        overwrite: Replace a file that cloudreg did not write. An input is never replaced.

    Returns:
        The fit. It must not be trusted as it stands if it has `doubts`.

    Raises:
        CloudregError: A file or an option is wrong, or the points do not determine a transform.
            Nothing is written.

    Examples:
        >>> from pathlib import Path
        >>> import cloudreg
        >>> _ = Path("local.csv").write_text("id,x,y,z\\nA,0,0,0\\nB,9,0,1\\nC,0,8,2\\nD,7,7,5")
        >>> _ = Path("site.csv").write_text("id,x,y,z\\nA,1,0,0\\nB,10,0,1\\nC,1,8,2\\nD,8,7,5")
        >>> found = cloudreg.workflows.fit("local.csv", "site.csv", sigma=0.001)
        >>> print(found.transform.translation[0].round(6), found.doubts)
        1.0 []
    """
    check_choice("model", model, ADJUSTED_MODELS)
    lists = [arguments.path("source", source), arguments.path("target", target)]
    path, gate = arguments.optional_path("output", output), Gate(lists, overwrite)
    saved = path and OutputFile(path, "a transform.json", gate, [".json"], TRANSFORM)
    pairs = matching.read_pairs(lists[0], lists[1], arguments.texts(columns))

    def for_each_point(given: Sigma | None, listed: np.ndarray | None) -> np.ndarray | None:
        if given is None:
            return listed
        return np.tile(arguments.standard_deviations(given), (len(pairs.ids), 1))

    pairs = replace(
        pairs,
        source_sigma=for_each_point(source_sigma, pairs.source_sigma),
        target_sigma=for_each_point(sigma, pairs.target_sigma),
    )
    matching.check_weighted(pairs, str(source if pairs.target_sigma is None else target))
    checks, grid = arguments.ids(check, pairs.ids), None
    system = arguments.result_crs(crs)
    if grid_scale is not None:
        grid = grid_scale_in(lists[1], [None, *arguments.texts(columns)][-1], grid_scale, system)
        pairs = replace(pairs, target=grid.to_ground(pairs.target), notes=[*pairs.notes, grid.note])
    # A model that has no scale still takes the one that the lists' units ask for.
    factor = 1.0 if ADJUSTED_MODELS[model].scales else pairs.unit_factor
    try:
        result = adjust_pairs(pairs.with_source_times(factor), model, checks, reject, upside_down)
    except NoFit as error:
        failure = NoFit(f"no reliable fit of {source} to {target}: {error}")
        for note in pairs.notes:  # what was assumed or left out is often the cause
            failure.add_note(note)
        raise failure from None

    result = replace(result, notes=pairs.notes + result.notes)
    if factor != 1:
        transform = replace(result.transform, scale=result.transform.scale * factor)
        result = replace(
            result, transform=transform, used=result.used.with_source_times(1 / factor)
        )
    helmerts = tables.helmerts(result, not small_angle, pivot)
    tolerated = max(result.rmse, _HARMLESS_DEPARTURE)
    if small_angle and helmerts and tables.departure(result, helmerts[0]) > tolerated:
        doubt = "the rotation is too large for the small-angle form; use the exact one"
        result = replace(result, doubts=[*result.doubts, doubt])
    fields = {
        "model": model,
        "source": unrooted(lists[0]),
        "target": unrooted(lists[1]),
    } | tables.grid_record(grid)
    text = transform_text(fields | tables.record(result, helmerts))
    if saved:
        with saved.written() as draft:
            draft.write_text(text, encoding="utf-8")
    return ReportedFit(**vars(result), helmerts=helmerts, json=text)
