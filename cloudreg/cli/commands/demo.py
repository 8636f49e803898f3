"""`cloudreg demo`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cloudreg.cli.console import NOT_TRUSTED, progress, say, table


def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write the stations.")] = Path("demo"),
) -> None:
    """Scan a simulated site, register its stations, and print the errors against the truth."""
    from cloudreg.io.formats import read
    from cloudreg.registration.survey.run import Options
    from cloudreg.registration.work import Work
    from cloudreg.report.wording import headline
    from cloudreg.simulation.sites.demo import RESULTS, pose_error, write_stations
    from cloudreg.simulation.sites.scanner import RANGE_NOISE
    from cloudreg.workflows.registering import register_files

    with progress() as shown:
        truths = write_stations(folder)
        written = register_files(list(truths), folder / RESULTS, Options(reference=0), Work(shown))
    say(
        f"Scanned a simulated yard from {len(truths)} stations, "
        f"with {RANGE_NOISE * 1e3:g} mm of range noise."
    )
    say(f"{headline(written.survey)}, with no initial guess. Against the truth:")
    say()
    rows = [("station", "points", "rotation error", "position error", "stated precision")]
    for station, (path, truth) in zip(written.survey.stations, truths.items()):
        if station.placed and station.name != written.survey.reference:
            points = read(path).points
            degrees, shift = pose_error(station.transform.matrix, truth, points)
            errors = f"{degrees:.5f}°", f"{shift * 1e3:.3f} mm RMS"
            stated = f"{station.rotation_sigma:.5f}°, {station.position_sigma * 1e3:.3f} mm"
            rows.append((path.name, f"{len(points):,}", *errors, stated))
    table(rows, names=1)
    say()
    say(f"Open {written.paths[1]} for the report. To repeat the registration:")
    say(f"  cloudreg register {shlex.join(map(str, truths))} -o out")
    if not all(station.placed for station in written.survey.stations):
        raise typer.Exit(NOT_TRUSTED)
