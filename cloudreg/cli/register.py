"""`cloudreg register`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cloudreg.cli.console import NOT_TRUSTED, say, table, warn, working
from cloudreg_kernels.errors import CloudregError

if TYPE_CHECKING:
    from cloudreg.scans.pair import Pair


def register(
    files: Annotated[
        list[Path], typer.Argument(help="Two stations. The first is the reference, and stays put.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for poses.json and the moved files.")
    ],
    poses_only: Annotated[bool, typer.Option("--poses-only", help="Write no moved files.")] = False,
) -> None:
    """Put one station onto another, with no initial guess."""
    from cloudreg.cli.poses import matrix_rows, rotation_text
    from cloudreg.scans.folder import register_files

    if len(files) != 2:
        raise CloudregError(f"register takes two stations; got {len(files)}")
    with working(f"registering {files[1]} onto {files[0]}"):
        pair, written, notes = register_files(files[0], files[1], output, poses_only)
    for note in notes:
        warn(note)
    if not pair.accepted:
        say(f"{files[1]} is NOT placed on {files[0]}: {pair.reason}")
        say(f"wrote {written[0]}")
        raise typer.Exit(NOT_TRUSTED)

    say(f"{files[1]} is placed on {files[0]}")
    table([*_evidence(pair), ("rotation", rotation_text(pair.transform.rotation))])
    say(f"matrix, from the coordinates of {files[1].name} to those of {files[0].name}")
    table(matrix_rows(pair.transform.matrix), numbers=True)
    say(f"wrote {', '.join(map(str, written))}")


def _evidence(pair: "Pair") -> list[tuple[str, str]]:
    return [
        ("overlap", f"{pair.overlap:.0%}"),
        ("rmse", f"{pair.rmse:.3g} from the reference's surfaces"),
        ("voxel", f"{pair.voxel:.3g}"),
        ("ICP", f"at rest after {pair.iterations} iterations"),
    ]
