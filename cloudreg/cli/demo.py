"""`cloudreg demo`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import NOT_TRUSTED, say, table, warn, working


def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write the stations.")] = Path("demo"),
) -> None:
    """Scan a simulated site, register its stations, and print the errors against the truth."""
    from cloudreg.io.formats import read
    from cloudreg.scans.folder import register_files
    from cloudreg.simulation.demo import pose_error, write_stations
    from cloudreg.simulation.scanner import RANGE_NOISE

    with working("scanning a simulated yard"):
        truths = write_stations(folder)
    reference, *others = truths
    say(
        f"Scanned a simulated yard from {len(truths)} stations, "
        f"with {RANGE_NOISE * 1e3:g} mm of range noise."
    )
    rows = [("station", "points", "overlap", "rmse", "rotation error", "position error")]
    for station in others:
        with working(f"registering {station.name} (the first one also compiles the kernels)"):
            pair, _, _ = register_files(reference, station, folder / f"out-{station.stem}", False)
        if not pair.accepted:
            warn(f"{station} is not placed: {pair.reason}")
            raise typer.Exit(NOT_TRUSTED)
        points = read(station).points
        degrees, shift = pose_error(pair.transform.matrix, truths[station], points)
        figures = f"{pair.overlap:.0%}", f"{pair.rmse * 1e3:.2f} mm", f"{degrees:.5f}°"
        rows.append((station.name, f"{len(points):,}", *figures, f"{shift * 1e3:.3f} mm RMS"))
    say(f"Registered each onto {reference.name} with no initial guess. Against the truth:")
    say()
    table(rows, numbers=True)
    say()
    say(f"The stations and the results are in {folder}. To repeat one:")
    say(f"  cloudreg register {shlex.join(map(str, (reference, others[0])))} -o out")
