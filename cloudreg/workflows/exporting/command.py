"""The function `export`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from cloudreg.delivery import plans, structured
from cloudreg.delivery.plans import Plan
from cloudreg.delivery.selection import DROP, KEEP, MARK, Limits, Selection
from cloudreg.delivery.spacing import Cubes
from cloudreg.delivery.stations import Placed
from cloudreg.delivery.views import Views
from cloudreg.io import converting, files, formats
from cloudreg.io.files import PathLike
from cloudreg.io.names import listing
from cloudreg.io.outputs.gate import OutputFile
from cloudreg.io.units import typed_length
from cloudreg.registration.work import Progress, Work
from cloudreg.workflows import arguments
from cloudreg.workflows.exporting import drawing
from cloudreg.workflows.exporting.job import Job, job_of
from cloudreg_kernels.core.errors import CloudregError, check_choice

_FINEST = 1e-4  # metres of spacing, which is the step of what is written


@dataclass(frozen=True)
class Delivery:
    """What `export` wrote.

    Attributes:
        paths: The cloud; or each plan, and the files that place it.
        notes: How many points there are, and whatever was assumed or could not be carried over.
    """

    paths: list[Path]
    notes: list[str]


def export(
    poses: PathLike,
    *,
    output: PathLike,
    spacing: float | str | None = None,
    crop: Sequence[float] | None = None,
    max_range: float | str | None = None,
    station: str | Sequence[str] | None = None,
    moving: str = MARK,
    structured: bool = False,
    on_grid: bool = False,
    slice: Sequence[float] | None = None,
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Delivery:
    """Make one cloud, a structured E57 or plans from the scans that a `poses.json` places.

    Args:
        poses: A `poses.json` of `register`. The scans must be where they were, or beside it.
        output: A LAS, LAZ, PLY, PCD or E57 file; or a PNG or TIFF for a plan.
        spacing: As "5mm", or a number in the survey's unit: one measured point is kept for each
            cube of that size, from the nearest station. For a plan, the size of a pixel.
        crop: The box to keep, as x0, y0, z0, x1, y1, z1.
        max_range: As "30m". Points that are farther from their scanner are left out.
        station: The stations to take. By default, all that are placed.
        moving: What becomes of points that another station saw through: "keep", "mark" or "drop".
        structured: Write an E57 with each station's whole scan, name, pose, grid and images.
        on_grid: Put the survey's grid scale back, for true grid coordinates and not true sizes.
        slice: The two heights that a plan shows. By default there is a plan for each storey.
        progress: Is called with the name of a stage, its items done, and all its items.
        overwrite: Replace a file that cloudreg did not write. An input is never replaced.

    Returns:
        The paths that were written, and notes for the user.

    Raises:
        CloudregError: A file or an option is wrong, or no point is left. Nothing is written.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> from cloudreg import workflows
        >>> _ = workflows.register(["demo/s0.ply", "demo/s1.laz"], output="out", poses_only=True)
        >>> [path.name for path in workflows.export("out/poses.json", output="plan.png").paths]
        ['plan.png', 'plan.pgw']
    """
    source, path = arguments.path("poses", poses), arguments.path("output", output)
    is_plan, shown = path.suffix.lower() in plans.WORLD_FILES, progress or Work.progress
    check_choice("--moving", moving, (KEEP, MARK, DROP))
    _check_kind(path, is_plan, structured, slice, [spacing, crop, max_range], moving)
    needs_scanners = not structured and bool(moving != KEEP or spacing or max_range or is_plan)
    job = job_of(source, arguments.texts(station), on_grid, needs_scanners, overwrite)
    side, reach = (
        None if value is None else typed_length(name, value, job.unit)
        for name, value in (("--spacing", spacing), ("--max-range", max_range))
    )
    if side and side * job.unit.metres < _FINEST:
        raise CloudregError(f"--spacing must be at least 0.1 mm; got {spacing!r}")
    limits, notes = Limits(_ends("--crop", crop, 3), reach), list(job.notes)
    if unknown := [own.part.name for own in job.wanted if own.scanner is None and needs_scanners]:
        said = f"the scanner's place is not known for {listing(unknown)}"
        if reach:
            raise CloudregError(f"{source}: {said}, so --max-range means nothing there")
        notes += [f"{said}, so nothing that moved is found there"] * (moving != KEEP)

    if is_plan:
        paths, more = _plans(job, path, limits, side, _ends("--slice", slice, 1), moving, shown)
        return Delivery(paths, more + notes)
    with OutputFile(path, "an exported cloud", job.gate).written() as draft:
        if structured:
            more = _structured(job, draft, shown)
        else:
            more = _cloud(job, draft, limits, side, moving, shown)
    return Delivery([path], more + notes + formats.note_on_name(path))


def _check_kind(
    path: Path, is_plan: bool, is_whole: bool, heights: Any, filters: list[Any], moving: str
) -> None:
    if not is_plan and path.suffix.lower() not in converting.NUMBERED:
        suffixes = ", ".join([*converting.NUMBERED, *plans.WORLD_FILES])
        raise CloudregError(f"{path}: the suffix of what is exported must be one of {suffixes}")
    if heights is not None and not is_plan:
        raise CloudregError(f"{path}: --slice is for a plan; cut a cloud with --crop")
    if is_whole and path.suffix.lower() != ".e57":
        raise CloudregError(f"{path}: --structured writes E57, so its suffix must be .e57")
    if is_whole and (moving == DROP or any(own is not None for own in filters)):
        raise CloudregError(
            "--structured keeps each scan whole, so it does not go with --spacing, --crop, "
            "--max-range or --moving drop"
        )


def _ends(option: str, given: Any, axes: int) -> np.ndarray | None:
    """The lower and the upper limits (2, axes), which may come in either order."""
    if given is None:
        return None
    try:
        ends = np.sort(np.array(given, float).reshape(2, axes), 0)
    except (TypeError, ValueError):
        ends = np.full((2, axes), np.nan)
    if not (ends[0] < ends[1]).all():
        raise CloudregError(
            f"{option} takes {2 * axes} numbers, that enclose something; got {given!r}"
        )
    return ends


def _structured(job: Job, draft: Path, progress: Progress) -> list[str]:
    return structured.write(draft, [own.part for own in job.wanted], job.system, progress)


def _cloud(
    job: Job, draft: Path, limits: Limits, side: float | None, moving: str, progress: Progress
) -> list[str]:
    with _scratch(draft) as scratch:
        views = Views(job.every, job.unit.metres, scratch)
        if moving != KEEP:
            _take(views, job, job.wanted if moving == MARK else [], progress)
        sieve = Selection(job.wanted, limits, Cubes(side, scratch) if side else None, moving, views)
        parts = [own.part for own in job.wanted]
        notes = converting.write(draft, parts, job.system, True, progress, sieve)
    if not sieve.count:
        raise CloudregError("no point is left; --crop is in the coordinates of the result")
    fates = {
        MARK: f", of which {sieve.moved:,} are marked",
        DROP: f"; {sieve.moved:,} were dropped",
    }
    seen = f"{fates[moving]} because another station saw through them" if moving in fates else ""
    return [f"{sieve.count:,} points{seen}", *notes]


def _plans(
    job: Job,
    path: Path,
    limits: Limits,
    pixel: float | None,
    heights: np.ndarray | None,
    moving: str,
    progress: Progress,
) -> tuple[list[Path], list[str]]:
    drawing.files_of(path, job)
    with _scratch(path) as scratch:
        views = Views(job.every, job.unit.metres, scratch)
        if moving != KEEP:
            _take(views, job, job.wanted if heights is None else [], progress)
        if heights is None:
            slices = drawing.slices_of_storeys(job, None if moving == KEEP else views, progress)
        else:
            slices = [heights[:, 0]]
        wanted = [Plan(low, high, pixel or plans.PIXEL / job.unit.metres) for low, high in slices]
        if not (found := drawing.drawn(job, wanted, limits, moving, views, progress)):
            raise CloudregError(
                f"{path}: no point lies at the plan's heights; see --slice and --crop"
            )
        return drawing.written(path, job, found, pixel is None)


def _take(views: Views, job: Job, besides: Sequence[Placed], progress: Progress) -> None:
    """Take the views that are needed, but for those of stations that are about to be read."""
    stations = [own for own in views.needed_for(job.wanted) if own not in besides]
    for done, station in enumerate(stations):
        progress("looking for what moved", done, len(stations))
        for points in station.points():
            views.take(station, points)


@contextmanager
def _scratch(output: Path) -> Iterator[IO[bytes]]:
    """A file with no name, on the output's disk: the system's own may lie in memory."""
    with files.writing(output), files.made(output.parent), TemporaryFile(dir=output.parent) as file:
        yield file
