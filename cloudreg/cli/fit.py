"""`cloudreg fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cloudreg.cli.console import NOT_TRUSTED, say, table, warn
from cloudreg_kernels.models import MODELS, model_named


def fit(
    source: Annotated[Path, typer.Argument(help="The points in the system to be moved.")],
    target: Annotated[Path, typer.Argument(help="The same points in the system to move to.")],
    model: Annotated[str, typer.Option(help=f"One of {', '.join(MODELS)}.")] = "similarity",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the result as transform.json.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print that JSON, not tables.")] = False,
) -> None:
    """Fit a transform to two point lists, matched by id, or by row where they have no ids."""
    from cloudreg.geodesy import control
    from cloudreg.io import files, results

    model_named(model)
    files.check_outputs([output] if output else [], [source, target])
    pairs = control.read_pairs(source, target)
    for note in pairs.notes:
        warn(note)
    result, doubt = control.adjust_pairs(pairs, model)
    if doubt:
        warn(f"no reliable fit of {source} to {target}: {doubt}")
        raise typer.Exit(NOT_TRUSTED)

    fields = {"model": model, "source": str(source), "target": str(target)}
    record = fields | control.summary(pairs, result)
    text = results.transform_text(record)
    if output:
        with files.staged([output], [source, target]) as (draft,):
            draft.write_text(text, encoding="utf-8")
    if as_json:
        print(text, end="")
    else:
        _show(record)


def _show(record: dict[str, Any]) -> None:
    from cloudreg.cli.poses import matrix_rows, rotation_text

    table(
        [
            ("from", record["source"]),
            ("to", record["target"]),
            ("model", f"{record['model']}, on {len(record['residuals'])} points"),
            ("scale", f"{record['scale']:.10f}"),
            ("rotation", rotation_text(record["rotation"])),
            ("translation", " ".join(f"{x:.4f}" for x in record["translation"])),
            ("centroid moves by", " ".join(f"{x:z.4f}" for x in record["centroid_shift"])),
            ("rmse", f"{record['rmse']:.4g}"),
            ("sigma0", f"{record['sigma0']:.6g}".replace("nan", "none: no point checks another")),
        ]
    )
    say()
    say("matrix, for column vectors")
    table(matrix_rows(record["matrix"]), numbers=True)
    say()
    say("residuals: target minus moved source")
    rows = [(name, *(f"{x:z.4f}" for x in r)) for name, r in record["residuals"].items()]
    table([("id", "dx", "dy", "dz"), *rows], numbers=True)
