"""`cloudreg simulate`: a Monte-Carlo study of point lists, or an experiment of the papers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from cloudreg.batch.cluster import connected
from cloudreg.geodesy.helmert import ARCSECONDS
from cloudreg.io.outputs.folder import check_result_folder, result_folder
from cloudreg.io.outputs.gate import Gate, OutputFile
from cloudreg.registration.work import Progress
from cloudreg.report.document import Document
from cloudreg.report.study.paper_plot import plot
from cloudreg.report.study.tables import study_document
from cloudreg.simulation.papers import EXPERIMENTS
from cloudreg.simulation.papers.findings import Findings
from cloudreg.simulation.studies import layouts, running
from cloudreg.simulation.studies.noise import Noise
from cloudreg.simulation.studies.study import Study, study_file, study_text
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
    overwrite: bool,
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
    gate = Gate(inputs, overwrite)
    if checkpoint:
        study_file(checkpoint, Gate(inputs, overwrite=True))  # one that is there is read
    levels = {text: standard_deviations(text) for text in sigma}
    sweep = layouts.read_sweep(points, levels, at, columns)
    for note in sweep.notes:
        warn(note)
    in_source = standard_deviations(source_sigma)
    if not any([sigma, sweep.sigma.any(), *in_source, range_sigma, angle_sigma, blunders]):
        raise CloudregError("no noise is given: use --sigma, or columns sx, sy and sz")
    scanned = Noise(scanner=scanner, range_sigma=range_sigma, angle_sigma=angle_sigma / ARCSECONDS)
    opened = output and result_folder(output, "simulate", gate, outputs)
    with opened or nullcontext() as folder, connected(scheduler) as client:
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
        if folder:
            folder.write({outputs[0]: study_text(study), outputs[1]: document.page()})
            folder.commit(outputs)
    return ReportedStudy(study, document, outputs)


def repeat_paper(
    paper: str, *, output: Path, seed: int, overwrite: bool
) -> Iterator[tuple[Findings, Path]]:
    """Run the experiments whose names begin with `paper`, and write a plot of each."""
    check_result_folder(output)
    chosen = {
        name: OutputFile(output / f"{name}.png", "the plot of a paper", Gate([], overwrite))
        for name in EXPERIMENTS
        if name.startswith(paper)
    }
    for name, file in chosen.items():
        findings = EXPERIMENTS[name](seed)
        with file.written() as draft:
            draft.write_bytes(plot(findings))
        yield findings, file.path
