"""`cloudreg targets`: from station files to a list of the targets in them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cloudreg.batch.device import alone, on_device
from cloudreg.io.cloud import Source
from cloudreg.io.files import PathLike
from cloudreg.io.names import listing, station_names
from cloudreg.io.outputs.gate import Gate, OutputFile, is_noted
from cloudreg.io.text.point_list import csv_text
from cloudreg.io.units import Unit, typed_length, unit_named
from cloudreg.outcomes import Target
from cloudreg.registration import finding
from cloudreg.registration.station.reading import sources
from cloudreg.registration.survey.adjustment import naming
from cloudreg.registration.survey.preparing import Options, Run
from cloudreg.registration.work import Progress, Work
from cloudreg.workflows import arguments
from cloudreg_kernels.core.errors import CloudregError

_PURPOSE = "a list of targets"
_HEADER = ["station", "id", "x", "y", "z", "sx", "sy", "sz", "kind"]


@dataclass(frozen=True, eq=False)
class TargetList:
    """The result of `targets`.

    Attributes:
        path: The list that was written.
        stations: For each station by name, its targets by id, in its file's coordinates.
        notes: What could not be searched for, or could not be matched.
    """

    path: Path
    stations: dict[str, dict[str, Target]]
    notes: list[str]


def targets(
    files: PathLike | Iterable[PathLike],
    *,
    output: PathLike,
    diameter: float | str | Sequence[float | str] | None = None,
    columns: str | None = None,
    device: str | None = None,
    progress: Progress | None = None,
    unit: str | None = None,
    overwrite: bool = False,
) -> TargetList:
    """Find the spheres and checkerboards of stations, and list them as `adjust` reads them.

    The stations are linked as `register` links them, so that a target has one id in all of them.

    Args:
        files: One or more stations, or their folder.
        output: The CSV file for `station,id,x,y,z,sx,sy,sz,kind`.
        diameter: That of the spheres, or several: in the files' unit, or as text such as "145mm".
            By default, the usual ones from 100 to 230 mm.
        columns: What the columns of text files are, where they do not say: as "x,y,z,intensity".
        device: "cpu", "gpu", or one such as "gpu:1". By default, JAX's first choice.
        progress: Is called with the name of a stage, its items done, and all its items.
        unit: "m", "mm", "ft" or "usft", for files that state none. Otherwise metres are assumed.
        overwrite: Replace a file that cloudreg did not write. An input is never replaced.

    Returns:
        The targets of each station.

    Raises:
        CloudregError: A file or an option is wrong. Nothing is written.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> import cloudreg
        >>> found = cloudreg.workflows.targets(["demo/s1.laz", "demo/s2.laz"], output="targets.csv")
        >>> print(found.stations["s1"]["T1"].kind)
        sphere
    """
    path = arguments.path("output", output)
    inputs = arguments.clouds(files, [path] if is_noted(path, _PURPOSE, Gate()) else [])
    if not inputs:
        raise CloudregError("targets takes at least one station")
    listed = OutputFile(path, _PURPOSE, Gate(inputs, overwrite), [".csv", ".txt"])
    scans = sources.stations_in(inputs, columns)
    names, lengths = station_names(scans), sources.units_of(scans, given := unit_named(unit))[0]
    options = Options(diameters=_diameters(diameter, lengths), unit=given)
    with on_device(device):
        work = Work(progress) if progress else Work()
        stations, notes = _search(scans, names, options, work)
    rows = [(name, key, one) for name, own in stations.items() for key, one in own.items()]
    numbers = np.reshape([np.r_[one.centre, one.sigmas] for *_, one in rows], (-1, 6))
    text = csv_text(_HEADER, [row[:2] for row in rows], numbers, [one.kind for *_, one in rows])
    with listed.written() as draft:
        draft.write_text(text, encoding="utf-8")
    if not rows:
        notes.append(f"{finding.none_found(lengths)}; spheres of another size need --diameter")
    return TargetList(path, stations, notes)


def _search(
    scans: Sequence[Source], names: Sequence[str], options: Options, work: Work
) -> tuple[dict[str, dict[str, Target]], list[str]]:
    if len(scans) == 1:
        scan, found = alone(lambda: finding.targets_of(scans[0], options.diameters, options.unit))
        by_id = {f"T{number}": one for number, one in enumerate(found, 1)}
        return {names[0]: by_id}, finding.without_intensity([scan], names)
    placing = Run.of(scans, options, work).linked()
    groups = [dict(sorted(placing.chained(min(group)).items())) for group in placing.groups]
    seen = naming.observations(placing.stations, names, groups)
    stations = {
        name: dict(zip((seen.ids[t] for t in seen.target[seen.station == node]), own.targets.found))
        for node, (name, own) in enumerate(zip(names, placing.stations))
    }
    notes = finding.without_intensity([own.scan for own in placing.stations], names)
    for group in groups[1:]:
        if apart := [names[node] for node in sorted(group) if stations[names[node]]]:
            notes.append(f"the targets of {listing(apart)} could not be matched with the others")
    return stations, notes


def _diameters(given: object, unit: Unit) -> tuple[float, ...]:
    values = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return finding.checked_diameters([typed_length("--diameter", value, unit) for value in values])
