"""`cloudreg simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli import papers


def simulate(
    paper: Annotated[str, typer.Option(help=f"One of {', '.join(papers.PAPERS)}.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path(),
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Repeat an experiment of the papers."""
    papers.repeat(paper, output, seed)
