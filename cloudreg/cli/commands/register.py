"""`cloudreg register`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cloudreg.cli.console import NOT_TRUSTED, progress, say, table, warn
from cloudreg.cli.options import (
    Calibrate,
    Check,
    Columns,
    ControlColumns,
    ControlCrs,
    Crs,
    Device,
    GridScale,
    Overwrite,
    Scheduler,
    Tolerance,
    Unit,
    UpsideDown,
)

if TYPE_CHECKING:
    from cloudreg.workflows import SavedSurvey

_REFERENCE = "The station whose frame is kept. [default: the first of the largest linked group]"
_INITIAL = "Rough poses: an earlier poses.json, or the word 'files' for the files' own frames."
_MODEL = "rigid, translation, or similarity for an unknown scale."
_VOXEL = "The grid for matching, in the reference's unit. [default: from the data]"
_CONTROL = "Known points, into whose frame the survey is put. They are matched to the targets."
_TARGETS = "Targets as station,id,x,y,z, each in its station's frame. [default: those found]"
_CONFIDENCE = "The least probability with which a station is placed."
_ABOUT = "TOML with project, client, surveyor, instrument and date, for the report's head."
_EDITS = "Corrections in TOML, as the report gives them: forbid, near, join, drop, name, setup."
_HOLD = "An earlier poses.json, whose stations keep their matrices. The others join them."
_MERGE = "Also write one LAS, LAZ, PLY, PCD or E57 cloud that records each point's station."


def register(
    files: Annotated[list[Path], typer.Argument(help="Two or more stations, or their folder.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The folder for poses.json, the report and the files."),
    ],
    reference: Annotated[str | None, typer.Option(metavar="STATION", help=_REFERENCE)] = None,
    initial: Annotated[str | None, typer.Option(metavar="POSES", help=_INITIAL)] = None,
    levelled: Annotated[bool, typer.Option("--levelled", help="Turn about z alone.")] = False,
    voxel: Annotated[float | None, typer.Option(help=_VOXEL)] = None,
    model: Annotated[str, typer.Option(help=_MODEL)] = "rigid",
    poses_only: Annotated[bool, typer.Option("--poses-only", help="Write no moved files.")] = False,
    merge: Annotated[Path | None, typer.Option(metavar="FILE", help=_MERGE)] = None,
    control: Annotated[Path | None, typer.Option(metavar="FILE", help=_CONTROL)] = None,
    targets: Annotated[Path | None, typer.Option(metavar="FILE", help=_TARGETS)] = None,
    no_targets: Annotated[bool, typer.Option("--no-targets", help="Do not look for any.")] = False,
    confidence: Annotated[float, typer.Option(metavar="P", help=_CONFIDENCE)] = 0.999,
    calibrate: Calibrate = False,
    check: Check = None,
    control_columns: ControlColumns = None,
    control_crs: ControlCrs = None,
    grid_scale: GridScale = None,
    upside_down: UpsideDown = False,
    unit: Unit = None,
    tolerance: Tolerance = None,
    edits: Annotated[Path | None, typer.Option(metavar="FILE", help=_EDITS)] = None,
    hold: Annotated[Path | None, typer.Option(metavar="POSES", help=_HOLD)] = None,
    about: Annotated[Path | None, typer.Option(metavar="FILE", help=_ABOUT)] = None,
    crs: Crs = None,
    columns: Columns = None,
    device: Device = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Place stations in one frame with no initial guess, and say which can be trusted."""
    from cloudreg import workflows

    with progress() as shown:
        survey = workflows.register(
            files,
            output=output,
            reference=reference,
            initial=initial,
            levelled=levelled,
            voxel=voxel,
            model=model,
            poses_only=poses_only,
            merge=merge,
            control=control,
            targets=targets,
            no_targets=no_targets,
            confidence=confidence,
            calibrate=calibrate,
            check=check,
            control_columns=control_columns,
            control_crs=control_crs,
            grid_scale=grid_scale,
            upside_down=upside_down,
            unit=unit,
            tolerance=tolerance,
            edits=edits,
            hold=hold,
            about=about,
            crs=crs,
            columns=columns,
            device=device,
            progress=shown,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    for note in survey.notes:
        warn(note)
    _summarise(survey)
    _summarise_targets(survey)
    for line in (*survey.remarks, *survey.doubts):
        warn(line)
    *results, last = (str(path) for path in survey.paths if path not in survey.clouds)
    say(f"wrote {', '.join(results)} and {last}; clouds written: {len(survey.clouds)}")
    if not survey.trusted:
        raise typer.Exit(NOT_TRUSTED)


def _summarise(survey: "SavedSurvey") -> None:
    from cloudreg.io.units import figure
    from cloudreg.report.wording import chance, headline, matrix_rows, separate_groups

    unit, (frame, *result) = survey._unit, survey._summary
    for line in (f"{headline(survey)}. {frame}", *result):
        say(line)
    say()
    rows = [("station", "placed", "position ±", "rotation ±", "probability", "")]
    for one in survey.stations:
        sigmas = (
            unit.text(one.position_sigma),
            figure(one.rotation_sigma) + ("°" if one.placed else ""),
        )
        rows.append(
            (one.name, "yes" if one.placed else "NO", *sigmas, chance(one.probability), one.reason)
        )
    table(rows)
    say()
    for group in separate_groups(survey):
        say(f"linked to each other, but not to {survey.reference}: {', '.join(group)}")
    if len(survey.stations) == 2 and all(one.placed for one in survey.stations) and survey.links:
        link = survey.links[0]
        moved = next(one for one in survey.stations if one.name != survey.reference)
        fit = f"overlap {link.overlap:.0%}, rmse {unit.text(link.rmse)}"
        say(f"{fit}; ICP took {link.iterations} iterations")
        say(f"matrix, from the coordinates of {moved.name} into that frame")
        table(matrix_rows(moved.transform.matrix), names=1)


def _summarise_targets(survey: "SavedSurvey") -> None:
    from cloudreg.report.delivery.grading import millimetres

    if network := survey.targets:
        moved = ", ".join(dict.fromkeys(r.id for r in network.rejected if r.station != "control"))
        say(f"targets: {len(network.ids)}" + (f"; seen to have moved: {moved}" if moved else ""))
    if fit := survey.control:
        say(f"on {len(fit.ids)} control points, with an rmse of {survey._unit.text(fit.rmse)}")
        rows: list[tuple[str, ...]] = [("point", "", "dx [mm]", "dy [mm]", "dz [mm]")]
        for use, misfits in (("check", fit.checks), ("REJECTED", fit.rejected)):
            rows += [(name, use, *millimetres(survey._unit, *own)) for name, own in misfits.items()]
        if rows[1:]:
            table(rows, names=2)
