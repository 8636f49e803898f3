"""Registration with no initial guess: of a whole survey, or of one pair."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from cloudreg.geodesy.network.observations import Observations
from cloudreg.io.files import PathLike
from cloudreg.io.names import station_names
from cloudreg.outcomes import NOWHERE, Pair, Survey
from cloudreg.registration.finding import with_found_targets, with_targets
from cloudreg.registration.names import find_reference
from cloudreg.registration.pair.scales import unit_lengths
from cloudreg.registration.pair.verdict import NO_POSE
from cloudreg.registration.station.reading import sources
from cloudreg.registration.station.reading.scan import Scan, check_voxel, open_scan, shared_voxel
from cloudreg.registration.station.reading.sources import CloudLike
from cloudreg.registration.station.station import prepare
from cloudreg.registration.survey.initial import InitialPoses, in_voxels, initial_poses
from cloudreg.registration.survey.network import LinkSearch
from cloudreg.registration.survey.placing import Placing
from cloudreg.registration.targets.search import Sizes
from cloudreg.registration.targets.sightings import Sightings
from cloudreg.registration.work import Work
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import Model, model_named
from cloudreg_kernels.core.transforms import ArrayLike, Similarity

MOST_STATIONS = 500


@dataclass(frozen=True)
class Options:
    """The keywords of `register`."""

    reference: Any = None
    initial: Any = None
    model: str = "rigid"
    levelled: bool = False
    voxel: float | None = None
    no_targets: bool = False
    listed: Observations | None = None  # targets that are used in place of a search
    diameters: tuple[float, ...] = ()

    @property
    def motions(self) -> Model:
        model = model_named(self.model)
        return replace(model, tilts=model.tilts and not self.levelled)


def register(
    clouds: Iterable[CloudLike],
    *,
    reference: int | PathLike | None = None,
    initial: InitialPoses | None = None,
    model: str = "rigid",
    levelled: bool = False,
    voxel: float | None = None,
    no_targets: bool = False,
) -> Survey:
    """Place every station in one frame, or say which could not be placed and why.

    Args:
        clouds: Each a path, an (n, 3) array, a `Cloud` or an Open3D point cloud, in any order.
            Points that are not finite are left out.
        reference: The number, name or path of the station whose frame is kept. By default, the
            first of the largest connected group.
        initial: Rough poses: an earlier survey or its `poses.json`, a list with a transform or
            None for each station, or "files" for the clouds' own frames.
        model: Any model of `fit`. "similarity" finds each station's unknown scale.
        levelled: Keep z as it is, and turn the stations about it alone.
        voxel: The grid for matching, in the reference's units. By default it comes from the data.
        no_targets: Do not look for spheres and checkerboards. Otherwise those found are used.

    Returns:
        Each station's pose or the reason why it has none, and the links between the stations.

    Raises:
        CloudregError: A cloud or an option is wrong. A station that cannot be placed is no error.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> import cloudreg
        >>> survey = cloudreg.register(["demo/s0.ply", "demo/s1.laz"])
        >>> [(station.name, station.placed) for station in survey.stations]
        [('s0', True), ('s1', True)]
    """
    if isinstance(clouds, str | os.PathLike) or not isinstance(clouds, Iterable):
        raise CloudregError("register takes a list of stations")
    options = Options(reference, initial, model, levelled, voxel, no_targets)
    return linked(list(clouds), options, Work()).registration().survey


def register_pair(
    source: CloudLike,
    target: CloudLike,
    *,
    initial: Similarity | ArrayLike | Survey | PathLike | None = None,
    model: str = "rigid",
    levelled: bool = False,
    voxel: float | None = None,
    no_targets: bool = False,
) -> Pair:
    """Find the transform that puts one cloud onto another, and say whether to trust it.

    Args:
        source: The cloud to move: a path, an (n, 3) array, a `Cloud` or an Open3D point cloud.
        target: The cloud whose frame is kept.
        initial: A rough transform or 4x4 matrix, an earlier survey or its `poses.json`, or "files".
        model: As for `register`.
        levelled: As for `register`.
        voxel: As for `register`.
        no_targets: As for `register`.

    Returns:
        The best pose found. Use it only if it is `accepted`.

    Raises:
        CloudregError: A cloud or an option is wrong. A pose that is refused is no error.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> import cloudreg
        >>> pair = cloudreg.register_pair("demo/s1.laz", "demo/s0.ply")
        >>> pair.accepted, pair.reason
        (True, 'the surfaces agree, and no other pose fits as well')
    """
    of_both = initial is None or isinstance(initial, str | os.PathLike | Survey)
    options = Options(
        0, initial if of_both else [np.eye(4), initial], model, levelled, voxel, no_targets
    )
    clouds = [sources.one_station(cloud) for cloud in (target, source)]
    survey = linked(clouds, options, Work(), labels=("target", "source")).registration().survey
    if not survey.links:
        unknown = np.full((7, 7), np.nan)
        return Pair(NOWHERE, False, NO_POSE, 0.0, np.nan, unknown, survey.voxel, 0)
    pair = Pair(*(getattr(survey.links[0], field.name) for field in fields(Pair)))
    if not pair.accepted:
        return pair
    placed = survey.stations[1]
    return replace(pair, transform=placed.transform, covariance=placed.covariance)


def linked(
    clouds: Sequence[Any], options: Options, work: Work, labels: Sequence[str] = ()
) -> Placing:
    """Read the stations and find their links, ready to be adjusted."""
    clouds = clouds if len(clouds) > MOST_STATIONS else sources.stations_in(clouds)
    _check(clouds, options)
    model = options.motions
    names = station_names(clouds)
    reference = find_reference(options.reference, clouds, names)
    initial = initial_poses(
        sources.stored_start(clouds) if options.initial is None else options.initial, names, model
    )

    labelled = list(zip(labels or [f"station {name}" for name in names], clouds))
    scans = work.each("reading", lambda item: open_scan(*item, _sizes(item[1], options)), labelled)
    voxels = _voxels(scans, reference or 0, initial, options.voxel, model, work)
    stations = work.each(
        "describing", lambda item: prepare(*item, model.tilts), list(zip(scans, voxels))
    )
    if (listed := options.listed) is None:
        stations = with_found_targets(stations)
    else:
        stations = [
            with_targets(own, Sightings.listed(listed, name)) for own, name in zip(stations, names)
        ]
    network = LinkSearch(stations, names, model, options.voxel is not None, work)
    verdicts = network.connect(in_voxels(initial, stations))
    return Placing(stations, names, verdicts, reference, model, work)


def _sizes(cloud: Any, options: Options) -> Sizes | None:
    """What to look for in the cloud, or None for nothing."""
    if options.no_targets or options.listed is not None:
        return None
    return Sizes(sources.metre_in(cloud), options.diameters)


def _check(clouds: Sequence[Any], options: Options) -> None:
    if not 2 <= len(clouds) <= MOST_STATIONS:
        raise CloudregError(
            f"register takes at least two stations and at most {MOST_STATIONS}; got {len(clouds)}"
        )
    voxel = options.voxel
    if voxel is not None and not (isinstance(voxel, Real) and 0 < voxel < np.inf):
        raise CloudregError(f"voxel must be a positive length; got {voxel!r}")
    for name in ("levelled", "no_targets"):
        if not isinstance(value := getattr(options, name), bool | np.bool_):
            raise CloudregError(f"{name} must be True or False; got {value!r}")


def _voxels(
    scans: Sequence[Scan],
    anchor: int,
    initial: Mapping[int, Similarity],
    voxel: float | None,
    model: Model,
    work: Work,
) -> np.ndarray:
    """The survey's voxel, in each scan's own unit."""
    scales = np.ones(len(scans))
    if model.scales:
        given = initial if anchor in initial else {}
        known = {index: pose.scale / initial[anchor].scale for index, pose in given.items()}
        scales = unit_lengths(scans, {anchor: 1.0} | known, model, work)
    if voxel is None:
        return shared_voxel(scans, scales) / scales
    for scan, scale in zip(scans, scales):
        check_voxel(scan, voxel / scale)
    return voxel / scales
