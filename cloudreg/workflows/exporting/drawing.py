"""The plans of `cloudreg export`, and the files beside each."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cloudreg.delivery import plans
from cloudreg.delivery.plans import Plan
from cloudreg.delivery.selection import DROP, KEEP, Limits
from cloudreg.delivery.views import Views
from cloudreg.io.outputs.gate import OutputFile
from cloudreg.registration.work import Progress
from cloudreg.workflows.exporting.job import Job
from cloudreg_kernels.core.errors import CloudregError


def files_of(path: Path, job: Job) -> list[OutputFile]:
    """The image, its world file, and its coordinate system if it has one."""
    paths = [path, path.with_suffix(plans.WORLD_FILES[path.suffix.lower()])]
    paths += [path.with_name(f"{path.name}.aux.xml")] if _has_system(job) else []
    return [OutputFile(own, "a plan", job.gate) for own in paths]


def slices_of_storeys(job: Job, views: Views | None, progress: Progress) -> list[np.ndarray]:
    """The two heights of each. The stations' `views` are taken on the way."""
    known, grounds = [own for own in job.wanted if own.scanner is not None], []
    for done, station in enumerate(known):
        progress("finding the floors", done, len(known))
        parts = [np.empty(0)]
        for points in station.points():
            parts.append(plans.ground_under(station, points))
            if views:
                views.take(station, points)
        grounds.append(np.concatenate(parts))
    if not (floors := plans.floors(grounds, job.unit.metres)):
        raise CloudregError("no scanner's floor is known; give the plan's heights with --slice")
    return [floor + np.divide(plans.ABOVE_FLOOR, job.unit.metres) for floor in floors]


def drawn(
    job: Job, wanted: Sequence[Plan], limits: Limits, moving: str, views: Views, progress: Progress
) -> list[Plan]:
    """Those of the plans that show anything."""
    for done, station in enumerate(job.wanted):
        progress("drawing", done, len(job.wanted))
        for points in station.points():
            for plan in wanted:
                own = points[plan.holds(points)]
                own = own[limits.hold(station, own)]
                moved = (
                    np.zeros(len(own), bool) if moving == KEEP else views.has_moved(station, own)
                )
                rows = ~moved if moving == DROP else slice(None)
                plan.draw(own[rows], moved[rows])
    return [plan for plan in wanted if not plan.is_empty]


def written(
    path: Path, job: Job, found: Sequence[Plan], may_widen: bool
) -> tuple[list[Path], list[str]]:
    """Write all the plans or none, and return the files and a note on each plan."""
    names = [path.with_stem(f"{path.stem}-{k + 1}") for k in range(len(found))]
    outputs, notes = [files_of(name, job) for name in (names if found[1:] else [path])], []
    with ExitStack() as stack:
        for plan, files in zip(found, outputs):
            image, world, *more = (stack.enter_context(own.written()) for own in files)
            pixel = job.unit.text(plan.write(image, world, may_widen))
            for draft in more:
                draft.write_text(plans.system_text(job.system.system), encoding="utf-8")  # type: ignore[arg-type]
            heights = f"{plan.low:.2f} to {plan.high:.2f}"
            notes.append(f"{files[0].path.name} shows the heights {heights}, in pixels of {pixel}")
    return [own.path for files in outputs for own in files], notes


def _has_system(job: Job) -> bool:
    return bool(job.system.system and job.system.system.crs)
