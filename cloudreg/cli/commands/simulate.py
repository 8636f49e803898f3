"""`cloudreg simulate`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from cloudreg.cli.commands import papers
from cloudreg.cli.console import NOT_TRUSTED, progress, say, show, warn
from cloudreg.cli.options import Columns, Device, deviations
from cloudreg_kernels.core.errors import CloudregError

_SIGMA = "Noise in the target: one deviation, or SX,SY,SZ. Repeat it for a sweep."
_OUTPUT = "The folder for study.json and report.html, or for a paper's plot."
Triple = tuple[float, float, float]


def simulate(
    points: Annotated[
        list[Path] | None, typer.Argument(help="A point list for each layout to study.")
    ] = None,
    output: Annotated[Path | None, Option("--output", "-o", help=_OUTPUT)] = None,
    sigma: Annotated[list[str] | None, Option(metavar="SIGMA", help=_SIGMA)] = None,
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
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Of a Dask cluster.")] = None,
    checkpoint: Annotated[Path | None, Option(help="A file to keep, and to go on from.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print study.json, not tables.")] = False,
    paper: Annotated[
        str | None, Option(help=f"Repeat an experiment instead: {', '.join(papers.PAPERS)}.")
    ] = None,
) -> None:
    """How well do these points and this noise fix a transform, and is its covariance honest?"""
    if bool(points) == bool(paper):
        raise CloudregError("give either a point list or --paper")
    if paper:
        return papers.repeat(paper, output or Path(), seed)

    from cloudreg.geodesy.helmert import ARCSECONDS
    from cloudreg.io import files
    from cloudreg.report.study.tables import study_document
    from cloudreg.simulation.studies import layouts, running, workers
    from cloudreg.simulation.studies.noise import Noise
    from cloudreg.simulation.studies.study import study_text

    inputs = [*(points or []), *([at] if at else [])]
    outputs = [output / "study.json", output / "report.html"] if output else []
    files.check_outputs(outputs + ([checkpoint] if checkpoint else []), inputs)
    sweep = layouts.read_sweep(
        points or [], {text: deviations(text) for text in sigma or []}, at, columns
    )
    for note in sweep.notes:
        warn(note)
    if not (
        sigma
        or sweep.sigma.any()
        or any(deviations(source_sigma))
        or range_sigma
        or angle_sigma
        or blunders
    ):
        raise CloudregError("no noise is given: use --sigma, or columns sx, sy and sz")
    scanned = {"range_sigma": range_sigma, "angle_sigma": angle_sigma / ARCSECONDS}
    options: dict[str, Any] = {
        "source_noise": Noise(scanner=scanner, **scanned),
        "target_noise": Noise(blunders=blunders, blunder_size=blunder_size),
        "weights": sweep.weights,
        "at": sweep.at,
    }
    options |= {"estimator": estimator, "model": model, "method": method, "loss": loss}
    options |= {"threshold": threshold, "trials": trials, "seed": seed, "dtype": dtype}
    cluster = workers.connected(scheduler) if scheduler else contextlib.nullcontext()
    with cluster as client, progress() as shown:
        if client and not client.nthreads():
            warn(f"{scheduler} has no worker yet; waiting for one")
        options |= {"device": device, "client": client, "checkpoint": checkpoint}
        options["progress"] = lambda done, total: shown("trials", done, total)
        study = running.simulate(sweep.points, sweep.sigma, deviations(source_sigma), **options)

    document = study_document(study, sweep.cases, sweep.named, pictures=bool(output))
    with files.staged(outputs, inputs) as drafts:
        for draft, text in zip(drafts, (lambda: study_text(study), document.page)):
            draft.write_text(text(), encoding="utf-8")
    if as_json:
        print(study_text(study), end="")
    else:
        show(document)
        if outputs:
            say(f"wrote {outputs[0]} and {outputs[1]}")
    if document.mood == "failed":
        raise typer.Exit(NOT_TRUSTED)
