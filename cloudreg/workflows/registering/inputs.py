"""All that `register` reads and checks before it computes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import numpy as np

from cloudreg.geodesy.control.reading import Control
from cloudreg.io import files
from cloudreg.io.cloud import Source
from cloudreg.io.names import listing, station_names
from cloudreg.io.saved.edits import Edits
from cloudreg.io.saved.held import HeldSurvey
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.scanner import as_vector
from cloudreg.registration.station.reading import sources
from cloudreg.registration.survey.holding import SAME_SCALE, Holding
from cloudreg.registration.survey.preparing import Options
from cloudreg.workflows.registering.earlier import Earlier
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class Stations:
    """The stations of a run, and those of a held survey that are not among them."""

    paths: list[Path]
    scans: list[Source]
    held: HeldSurvey | None

    @property
    def names(self) -> list[str]:
        return station_names(self.scans)

    @property
    def absent(self) -> list[StationRecord]:
        names, held = set(self.names), self.held.stations if self.held else {}
        return [own for name, own in held.items() if name not in names]


def with_held_files(
    given: Sequence[Path], held: Earlier | None, moved: Iterable[Path]
) -> list[Path]:
    """The given files, after those of the held stations that were not given but are still there.

    Args:
        moved: The files of the result in the output folder.
    """
    files.check_distinct(given)
    if held is None:
        return list(given)
    stems, besides = {path.stem.casefold() for path in given}, {path.resolve() for path in moved}
    wanted = {(own.file, own.sha256): own for own in held.survey.stations.values() if own.file}
    found = {files.identity(path): path for path in given}
    for own in wanted.values():
        stem = PureWindowsPath(own.file).stem.casefold()
        path = None if stem in stems else held.scan_of(own, given, besides)
        if path and path.stem.casefold() == stem:
            found.setdefault(files.identity(path), path)
    return [*list(found.values())[len(given) :], *given]


def holding(stations: Stations, options: Options) -> Options:
    """The options with the held stations, which must be the same files as they were."""
    if (held := stations.held) is None:
        return options
    if options.reference is not None:
        raise CloudregError("--hold keeps the held survey's frame, so it takes no --reference")
    if options.calibrate and held.scanner is None:
        raise CloudregError(
            f"{held.path}: was not calibrated, and --calibrate would move its points; register "
            "all the stations again, without --hold"
        )
    names = stations.names
    records = {node: held.stations[x] for node, x in enumerate(names) if x in held.stations}
    if not records:
        raise CloudregError(
            f"{held.path}: places none of these stations; give its files too: "
            f"{listing(list(held.stations)) or 'it has none'}"
        )
    units = sources.units_of(stations.scans, options.unit)
    for node, own in records.items():
        path = stations.scans[node].path
        if own.sha256 not in (None, options.checksums[path]):
            raise CloudregError(
                f"{path}: is not the file that {held.path} places as {own.name}; give the "
                "stations as they were scanned, and new ones under new names"
            )
        scale = np.cbrt(np.linalg.det(np.asarray(own.matrix)[:3, :3]))
        scale *= (
            (held.unit or units[node]).metres / units[node].metres if units[node].is_stated else 1
        )
        if abs(scale - 1) > SAME_SCALE and not options.motions.scales:
            raise CloudregError(f"{held.path}: scales {own.name}; give --model similarity")
    named = (node for node in records if names[node] == held.frame.get("reference"))
    own_holding = Holding(records, held.targets, held.control.ids if held.control else ())
    own_holding = replace(own_holding, is_local=held.is_local)
    if held.scanner:  # whose errors are held too
        errors = as_vector(held.scanner, held.unit or options.unit)
        own_holding = replace(own_holding, removed=errors)
    return replace(options, held=own_holding, reference=next(named, min(records)), calibrate=False)


def check_control_edits(path: Path, edits: Edits, control: Control | None) -> None:
    points = [*edits.named, *(own.over for own in edits.setups)]
    if points and control is None:
        raise CloudregError(f"{path}: names control points, so it needs --control")
    if control and (unknown := [name for name in points if name not in control.ids]):
        raise CloudregError(
            f"{path}: names {listing(unknown)}, and {control.path} has no such point"
        )


def check_drops(path: Path, edits: Edits, names: Sequence[str], options: Options) -> None:
    """Refuse to drop a target that is known beforehand not to be there."""
    listed = options.listed
    if listed is None and not options.no_targets:
        return
    rows = zip(listed.station, listed.target) if listed else ()
    seen = {(listed.stations[s], listed.ids[t]) for s, t in rows if listed}
    for node, target in edits.dropped:
        if (names[node], target) not in seen:
            raise CloudregError(
                f"{path}: drops {target} from {names[node]}, which has no such target"
            )
