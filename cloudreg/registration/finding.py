"""`find_targets`, and the targets of the stations of a survey."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from cloudreg.batch.device import alone
from cloudreg.io.names import listing
from cloudreg.io.units import Unit
from cloudreg.outcomes import Target
from cloudreg.registration import limits
from cloudreg.registration.station.reading import sources
from cloudreg.registration.station.reading.scan import Scan, open_scan
from cloudreg.registration.station.reading.sources import CloudLike
from cloudreg.registration.station.station import Station, prepare
from cloudreg.registration.targets.diameters import with_diameters
from cloudreg.registration.targets.search import WINDOW, Findings, Sizes
from cloudreg.registration.targets.sightings import Sightings
from cloudreg.registration.work import Work
from cloudreg_kernels.core.errors import CloudregError

_MOST_DIAMETERS = 16


def find_targets(
    cloud: CloudLike, *, diameter: float | Iterable[float] | None = None
) -> list[Target]:
    """Find the spheres and the checkerboards in one cloud, at its full resolution.

    Lengths are taken for metres, unless a file states another unit. Checkerboards are found by
    their intensity, so an array is searched for spheres alone.

    Args:
        cloud: A path, an (n, 3) array, a `Cloud` or an Open3D point cloud.
        diameter: That of the spheres, or several, in the cloud's unit. By default, the usual ones
            from 100 to 230 mm.

    Returns:
        The spheres and then the checkerboards, in the cloud's own coordinates.

    Raises:
        CloudregError: The cloud or a diameter is wrong.

    Examples:
        On a station that `cloudreg demo` writes:

        >>> import cloudreg
        >>> targets = cloudreg.find_targets("demo/s1.laz")
        >>> print(targets[0].kind, targets[0].diameter, targets[0].sigmas.max() < 0.001)
        sphere 0.2 True
    """
    cloud, diameters = sources.one_station(cloud), checked_diameters(diameter)
    return alone(lambda: targets_of(cloud, diameters, Unit()))[1]


def targets_of(cloud: Any, diameters: tuple[float, ...], unit: Unit) -> tuple[Scan, list[Target]]:
    """A cloud that is searched by itself, and its targets."""
    sizes = Sizes(1 / sources.units_of([cloud], unit)[0].metres, diameters)
    scan = open_scan("the cloud", cloud, sizes, limits.FEWEST_ON_SPHERE)
    [targets] = with_diameters([scan.findings or Findings()])
    may_have_ghosts = targets and scan.has_viewpoint
    return scan, _real(targets, prepare(scan, scan.voxel)) if may_have_ghosts else targets


def without_intensity(scans: Sequence[Scan], names: Sequence[str]) -> list[str]:
    """A note on the stations in which no checkerboard could be looked for, if there are any."""
    plain = [
        name for name, own in zip(names, scans) if own.findings and not own.findings.has_intensity
    ]
    return [f"{listing(plain)}: no intensity, so searched for spheres alone"] if plain else []


def none_found(unit: Unit) -> str:
    """A note that no target was found. They are known by their size, so the unit may be why."""
    advice = "; if there are some, and the files are not in metres, give --unit"
    return "no target was found" + ("" if unit.is_stated else advice)


def checked_diameters(given: Any) -> tuple[float, ...]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    many = isinstance(given, Iterable) and not isinstance(given, str)
    values = [] if given is None else list(given) if many else [given]
    if len(values) > _MOST_DIAMETERS or not all(
        isinstance(x, Real) and 1e-6 < float(x) < 1e6 for x in values
    ):
        raise CloudregError(
            f"give up to {_MOST_DIAMETERS} diameters, each a positive length; got {given!r:.80}"
        )
    return tuple(sorted({float(value) for value in values}))


def with_found_targets(stations: Sequence[Station], work: Work) -> list[Station]:
    """The stations, each with the targets that were found while it was read."""
    findings = [station.scan.findings or Findings() for station in stations]

    def sighted(station: Station, own: Findings, targets: list[Target]) -> Station:
        real = work.run(_real, targets, station) if targets and station.has_ghosts else targets
        return with_targets(station, Sightings.of(real, 2 * WINDOW * own.sizes.metre))

    return list(map(sighted, stations, findings, with_diameters(findings)))


def with_targets(station: Station, in_file: Sightings) -> Station:
    return replace(station, targets=in_file.rescaled(station.from_file))


def _real(targets: list[Target], station: Station) -> list[Target]:
    """The targets, less those that are reflections in a mirror or a window."""

    def is_ghost(target: Target) -> bool:
        place = station.from_file.apply(target.centre)
        ghost, real = (
            np.linalg.norm(points - place, axis=1).min(initial=np.inf)
            for points in (station.surfaces.value.ghosts, station.surface.points)
        )
        return bool(ghost < real)

    return [target for target in targets if not (station.has_ghosts and is_ghost(target))]
