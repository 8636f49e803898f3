"""`cloudreg simulate --paper`."""

from pathlib import Path

from cloudreg.cli.console import say, table
from cloudreg_kernels.core.errors import check_choice

PAPERS = ("schut", "schut-tetrahedron", "schut-cube", "schut-strips", "hashemi")


def repeat(paper: str, folder: Path, seed: int) -> None:
    from cloudreg.io import files
    from cloudreg.report.study.paper_plot import plot
    from cloudreg.simulation.papers import EXPERIMENTS

    check_choice("--paper", paper, PAPERS)
    chosen = {name: folder / f"{name}.png" for name in EXPERIMENTS if name.startswith(paper)}
    files.check_outputs(list(chosen.values()), [])
    for name, path in chosen.items():
        findings = EXPERIMENTS[name](seed)
        with files.staged([path]) as (draft,):
            draft.write_bytes(plot(findings))
        say(findings.title)
        for each in findings.tables:
            say()
            say(each.title)
            table(each.rows, names=1)
        for line in ("", *findings.remarks, f"plot: {path}", ""):
            say(line)
