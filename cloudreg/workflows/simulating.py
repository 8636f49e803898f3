"""`cloudreg simulate`: a Monte-Carlo study of point lists, or an experiment of the papers."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cloudreg.batch.cluster import connected, threads_of
from cloudreg.geodesy.helmert import ARCSECONDS
from cloudreg.io import files
from cloudreg.registration.work import Progress
from cloudreg.report.document import Document
from cloudreg.report.study.paper_plot import plot
from cloudreg.report.study.tables import study_document
from cloudreg.simulation.papers import EXPERIMENTS
from cloudreg.simulation.papers.findings import Findings
from cloudreg.simulation.studies import layouts, running
from cloudreg.simulation.studies.noise import Noise
from cloudreg.simulation.studies.study import Study, study_text
from cloudreg.workflows.arguments import standard_deviations
from cloudreg_kernels.core.errors import CloudregError


class ReportedStudy(NamedTuple):
    study: Study
    document: Document
    paths: list[Path]  # of what was written


def simulate(
    points: Sequence[Path],
    *,
    output: Path | None,
    sigma: Sequence[str],
    source_sigma: str,
    range_sigma: float,
    angle_sigma: float,
    scanner: tuple[float, float, float],
    blunders: float,
    blunder_size: float,
    at: Path | None,
    columns: str | None,
    scheduler: str | None,
    checkpoint: Path | None,
    progress: Progress,
    warn: Callable[[str], None],
    **options: Any,
) -> ReportedStudy:
    """Study each point list at each noise level, and write `study.json` and the report.

    Args:
        angle_sigma: In arcseconds.
        warn: Gets the notes that the user should see before the trials begin.
        options: Further keywords of `cloudreg.simulate`.
    """
    inputs = [*points, *([at] if at else [])]
    outputs = [output / "study.json", output / "report.html"] if output else []
    files.check_outputs(outputs + ([checkpoint] if checkpoint else []), inputs)
    levels = {text: standard_deviations(text) for text in sigma}
    sweep = layouts.read_sweep(points, levels, at, columns)
    for note in sweep.notes:
        warn(note)
    in_source = standard_deviations(source_sigma)
    if not any([sigma, sweep.sigma.any(), *in_source, range_sigma, angle_sigma, blunders]):
        raise CloudregError("no noise is given: use --sigma, or columns sx, sy and sz")
    scanned = Noise(scanner=scanner, range_sigma=range_sigma, angle_sigma=angle_sigma / ARCSECONDS)
    with connected(scheduler) as client:
        if client and not threads_of(client):
            warn(f"{scheduler} has no worker yet; waiting for one")
        study = running.simulate(
            sweep.points,
            sweep.sigma,
            in_source,
            source_noise=scanned,
            target_noise=Noise(blunders=blunders, blunder_size=blunder_size),
            weights=sweep.weights,
            at=sweep.at,
            client=client,
            checkpoint=checkpoint,
            progress=lambda done, total: progress("trials", done, total),
            **options,
        )

    document = study_document(study, sweep.cases, sweep.named, pictures=bool(output))
    if outputs:
        with files.staged(outputs, inputs) as drafts:
            for draft, text in zip(drafts, (study_text(study), document.page())):
                draft.write_text(text, encoding="utf-8")
    return ReportedStudy(study, document, outputs)


def repeat_paper(paper: str, *, output: Path, seed: int) -> Iterator[tuple[Findings, Path]]:
    """Run the experiments whose names begin with `paper`, and write a plot of each."""
    chosen = {name: output / f"{name}.png" for name in EXPERIMENTS if name.startswith(paper)}
    files.check_outputs(list(chosen.values()), [])
    for name, path in chosen.items():
        findings = EXPERIMENTS[name](seed)
        with files.staged([path]) as (draft,):
            draft.write_bytes(plot(findings))
        yield findings, path
