"""`cloudreg fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cloudreg.cli.console import NOT_TRUSTED, say, table, warn
from cloudreg_kernels.errors import check_choice
from cloudreg_kernels.models import ADJUSTED_MODELS

_BEND_LEVEL = 0.05


def fit(
    source: Annotated[Path, typer.Argument(help="The points in the system to be moved.")],
    target: Annotated[Path, typer.Argument(help="The same points in the system to move to.")],
    model: Annotated[
        str, typer.Option(help=f"One of {', '.join(ADJUSTED_MODELS)}.")
    ] = "similarity",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the result as transform.json.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print that JSON, not tables.")] = False,
) -> None:
    """Fit a transform to two point lists, matched by id, or by row where they have no ids."""
    from cloudreg.geodesy import control
    from cloudreg.io import files, results

    check_choice("model", model, ADJUSTED_MODELS)
    files.check_outputs([output] if output else [], [source, target])
    pairs = control.read_pairs(source, target)
    for note in pairs.notes:
        warn(note)
    result, doubt = control.adjust_pairs(pairs, model)
    if doubt:
        warn(f"no reliable fit of {source} to {target}: {doubt}")
        raise typer.Exit(NOT_TRUSTED)

    fields = {"model": model, "source": str(source), "target": str(target)}
    record: dict[str, Any] = fields | control.summary(pairs, result)
    if model == "conformal":
        record["bend"] = control.bend_tests(pairs, result)
    text = results.transform_text(record)
    if output:
        with files.staged([output], [source, target]) as (draft,):
            draft.write_text(text, encoding="utf-8")
    if as_json:
        print(text, end="")
    else:
        _show(record)
    if model == "conformal" and record["bend"]["not_conformal"]:
        warn(f"the deformation from {source} to {target} is not conformal; see the residuals")
        raise typer.Exit(NOT_TRUSTED)


def _show(record: dict[str, Any]) -> None:
    from cloudreg.cli.poses import matrix_rows, rotation_text

    parts = record.get("conformal", record)
    table(
        [
            ("from", record["source"]),
            ("to", record["target"]),
            ("model", f"{record['model']}, on {len(record['residuals'])} points"),
            ("scale", f"{parts['scale']:.10f}"),
            ("rotation", rotation_text(parts["rotation"])),
            ("translation", " ".join(f"{x:.4f}" for x in parts["translation"])),
            ("centroid moves by", " ".join(f"{x:z.4f}" for x in record["centroid_shift"])),
            ("rmse", f"{record['rmse']:.4g}"),
            ("sigma0", f"{record['sigma0']:.6g}".replace("nan", "none: no point checks another")),
        ]
    )
    say()
    if "bend" in record:
        _show_bend(parts, record["bend"])
    else:
        say("matrix, for column vectors")
        table(matrix_rows(record["matrix"]), numbers=True)
    say()
    say("residuals: target minus moved source")
    rows = [(name, *(f"{x:z.4f}" for x in r)) for name, r in record["residuals"].items()]
    table([("id", "dx", "dy", "dz"), *rows], numbers=True)


def _show_bend(parts: dict[str, Any], tests: dict[str, Any]) -> None:
    def chance(p: float) -> str:
        return f"p = {p:.2g}".replace("p = nan", "too few points to test")

    real = tests["p_value"] < _BEND_LEVEL
    verdict = "the bend is real" if real else "the bend is not significant; use a similarity"
    test = (
        f"F(3, {tests['redundancy']:.0f}) = {tests['f_statistic']:.4g}, {chance(tests['p_value'])}"
    )
    table(
        [
            ("centre", " ".join(f"{x:.4f}" for x in parts["centre"])),
            ("c", " ".join(f"{x:.6e}" for x in parts["c"])),
            ("F test of c", f"{test}: at {_BEND_LEVEL:.0%}, {verdict}"),
            ("shear", chance(tests["shear_p_value"])),
            ("twist", chance(tests["twist_p_value"])),
            (
                "deformation",
                "not conformal" if tests["not_conformal"] else "no shear or twist found",
            ),
        ]
    )
