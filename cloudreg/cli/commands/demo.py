"""`cloudreg demo`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import NOT_TRUSTED, progress, say, table
from cloudreg.cli.options import Overwrite


def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write the stations.")] = Path("demo"),
    overwrite: Overwrite = False,
) -> None:
    """Scan a simulated site, register its stations, and print the errors against the truth."""
    from cloudreg.report.wording import headline
    from cloudreg.simulation.sites.demo import CONTROL, TARGETS
    from cloudreg.simulation.sites.scanner import RANGE_NOISE
    from cloudreg.workflows import demonstrating

    with progress() as shown:
        files, survey, errors, misses = demonstrating.demo(
            folder, progress=shown, overwrite=overwrite
        )
    say(
        f"Scanned a simulated yard from {len(files)} stations, "
        f"with {RANGE_NOISE * 1e3:g} mm of range noise."
    )
    say(f"{headline(survey)}, with no initial guess. Against the truth:")
    say()
    rows = [("station", "points", "rotation error", "position error", "stated precision")]
    for station, file, points, degrees, shift in errors:
        true = f"{degrees:.5f}°", f"{shift * 1e3:.3f} mm RMS"
        stated = f"{station.rotation_sigma:.5f}°, {station.position_sigma * 1e3:.3f} mm"
        rows.append((file.name, f"{points:,}", *true, stated))
    table(rows, names=1)
    say()
    worst = f"{misses.max(initial=0) * 1e3:.2f} mm"
    say(f"Found {len(misses)} of {len(TARGETS)} spheres and checkerboards, the worst {worst} off.")
    say(f"Open {survey.paths[1]} for the report. To put the survey on the grid, by its spheres:")
    words = [*files, "--control", folder / CONTROL, "-o", "out"]
    say(f"  cloudreg register {shlex.join(map(str, words))}")
    if not survey.trusted:
        raise typer.Exit(NOT_TRUSTED)
