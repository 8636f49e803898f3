"""`cloudreg simulate`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from cloudreg.cli.console import NOT_TRUSTED, progress, say, show, table, warn
from cloudreg.cli.options import Columns, Device, Overwrite, Scheduler
from cloudreg_kernels.core.errors import CloudregError, check_choice

PAPERS = ("schut", "schut-tetrahedron", "schut-cube", "schut-strips", "hashemi")
_SIGMA = "Noise in the target: one deviation, or SX,SY,SZ. Repeat it for a sweep."
_OUTPUT = "The folder for study.json and report.html, or for a paper's plot."
Triple = tuple[float, float, float]


def simulate(
    points: Annotated[
        list[Path] | None, typer.Argument(help="A point list for each layout to study.")
    ] = None,
    output: Annotated[Path | None, Option("--output", "-o", help=_OUTPUT)] = None,
    sigma: Annotated[list[str] | None, Option("--sigma", metavar="SIGMA", help=_SIGMA)] = None,
    source_sigma: Annotated[str, Option(metavar="SIGMA", help="Noise in the source.")] = "0",
    range_sigma: Annotated[float, Option(help="Of a scanner that measures the source.")] = 0,
    angle_sigma: Annotated[float, Option(help="Of its angles, in arcseconds.")] = 0,
    scanner: Annotated[Triple, Option(metavar="X Y Z", help="Where it stands.")] = (0, 0, 0),
    blunders: Annotated[float, Option(help="The share of target points with one.")] = 0,
    blunder_size: Annotated[float, Option(help="Their deviation on each axis.")] = 0,
    at: Annotated[Path | None, Option(help="A list of points whose error to give too.")] = None,
    estimator: Annotated[str, Option(help="fit, refine or ransac.")] = "fit",
    model: Annotated[str, Option(help="Any of `cloudreg fit`.")] = "similarity",
    method: Annotated[str, Option(help="For fit, and for ransac's samples.")] = "horn",
    loss: Annotated[str, Option(help="For refine.")] = "squared",
    threshold: Annotated[float | None, Option(help="For ransac.")] = None,
    trials: Annotated[float, Option(metavar="N", help="1e9 will do for a billion.")] = 1_000_000,
    seed: Annotated[int, Option(min=0)] = 0,
    dtype: Annotated[str, Option(help="float64 or float32.")] = "float64",
    columns: Columns = None,
    device: Device = None,
    scheduler: Scheduler = None,
    checkpoint: Annotated[Path | None, Option(help="A file to keep, and to go on from.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print study.json, not tables.")] = False,
    paper: Annotated[
        str | None, Option(help=f"Repeat an experiment instead: {', '.join(PAPERS)}.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """How well do these points and this noise fix a transform, and is its covariance honest?"""
    if bool(points) == bool(paper):
        raise CloudregError("give either a point list or --paper")
    if paper:
        return _repeat(paper, output or Path(), seed, overwrite)

    from cloudreg.simulation.studies.study import study_text
    from cloudreg.workflows import simulating

    with progress() as shown:
        study, document, outputs = simulating.simulate(
            points or [],
            output=output,
            sigma=sigma or [],
            source_sigma=source_sigma,
            range_sigma=range_sigma,
            angle_sigma=angle_sigma,
            scanner=scanner,
            blunders=blunders,
            blunder_size=blunder_size,
            at=at,
            estimator=estimator,
            model=model,
            method=method,
            loss=loss,
            threshold=threshold,
            trials=trials,
            seed=seed,
            dtype=dtype,
            columns=columns,
            device=device,
            scheduler=scheduler,
            checkpoint=checkpoint,
            progress=shown,
            warn=warn,
            overwrite=overwrite,
        )
    if as_json:
        print(study_text(study), end="")
    else:
        show(document)
        if outputs:
            say(f"wrote {outputs[0]} and {outputs[1]}")
    if document.mood == "failed":
        raise typer.Exit(NOT_TRUSTED)


def _repeat(paper: str, folder: Path, seed: int, overwrite: bool) -> None:
    from cloudreg.workflows import simulating

    check_choice("--paper", paper, PAPERS)
    for findings, path in simulating.repeat_paper(
        paper, output=folder, seed=seed, overwrite=overwrite
    ):
        say(findings.title)
        for each in findings.tables:
            say()
            say(each.title)
            table(each.rows, names=1)
        for line in ("", *findings.remarks, f"plot: {path}", ""):
            say(line)
