"""From clouds and options to stations that are ready to be linked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.geodesy.network import calibration
from cloudreg.geodesy.network.observations import Observations
from cloudreg.io.names import station_names
from cloudreg.io.saved.archive import digest
from cloudreg.io.saved.edits import Edits
from cloudreg.io.scanner import Mount
from cloudreg.io.units import Unit
from cloudreg.outcomes import CONFIDENCE
from cloudreg.registration.copies import copies_among
from cloudreg.registration.finding import with_found_targets, with_targets
from cloudreg.registration.layout.graph import edge
from cloudreg.registration.names import find_reference
from cloudreg.registration.station.reading import sources
from cloudreg.registration.station.reading.scan import Scan, check_voxel, open_scan, shared_voxel
from cloudreg.registration.station.station import Station, described
from cloudreg.registration.survey.holding import Holding
from cloudreg.registration.survey.initial import in_voxels, initial_poses
from cloudreg.registration.survey.linking import Wishes
from cloudreg.registration.survey.network import LinkSearch
from cloudreg.registration.survey.placing import Placing
from cloudreg.registration.survey.scales import unit_lengths
from cloudreg.registration.survey.warming import compiling
from cloudreg.registration.targets.search import Sizes
from cloudreg.registration.targets.sightings import Sightings
from cloudreg.registration.work import Work
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import Model, model_named
from cloudreg_kernels.core.transforms import Similarity

MOST_STATIONS = 2000
MOST_CONFIDENCE = 0.99999  # layouts that are ten times less likely are not looked for


@dataclass(frozen=True)
class Options:
    """The keywords of `register`."""

    reference: Any = None
    initial: Any = None
    model: str = "rigid"
    levelled: bool = False
    voxel: float | None = None
    no_targets: bool = False
    confidence: float = CONFIDENCE
    calibrate: bool = False
    listed: Observations | None = None  # targets that are used in place of a search
    diameters: tuple[float, ...] = ()
    unit: Unit = field(default_factory=Unit)  # of the files that state none
    edits: Edits = field(default_factory=Edits)
    held: Holding = field(default_factory=Holding)
    checksums: Mapping[Path, str] = field(default_factory=dict)  # of the files, if work is kept

    @property
    def motions(self) -> Model:
        model = model_named(self.model)
        return replace(model, tilts=model.tilts and not self.levelled)

    @property
    def seeks_targets(self) -> bool:
        return self.listed is None and not self.no_targets

    def check(self, stations: int) -> None:
        if not 2 <= stations <= MOST_STATIONS:
            raise CloudregError(
                f"register takes at least two stations and at most {MOST_STATIONS}; got {stations}"
            )
        if self.voxel is not None and not (
            isinstance(self.voxel, Real) and 0 < self.voxel < np.inf
        ):
            raise CloudregError(f"voxel must be a positive length; got {self.voxel!r}")
        if not (isinstance(self.confidence, Real) and 0.5 <= self.confidence <= MOST_CONFIDENCE):
            raise CloudregError(
                f"confidence must be a probability from 0.5 to {MOST_CONFIDENCE}, such as 0.99; "
                f"got {self.confidence!r}"
            )
        calibration.check(self.calibrate, self.motions)
        for name in ("levelled", "no_targets"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise CloudregError(f"{name} must be True or False; got {value!r}")


@dataclass(frozen=True, eq=False)
class Run:
    """The stations of a survey, read and described."""

    stations: Sequence[Station]
    names: Sequence[str]
    reference: int | None
    initial: Mapping[int, Similarity]
    options: Options
    work: Work
    copies: Mapping[int, int]  # the original of each station that is given again

    @classmethod
    def of(
        cls, clouds: Sequence[Any], options: Options, work: Work, labels: Sequence[str] = ()
    ) -> "Run":
        clouds = clouds if len(clouds) > MOST_STATIONS else sources.stations_in(clouds)
        options.check(len(clouds))
        model, names = options.motions, station_names(clouds)
        reference = find_reference(options.reference, clouds, names)
        given = sources.stored_start(clouds) if options.initial is None else options.initial
        units = sources.units_of(clouds, options.unit)
        initial = initial_poses(given, names, model, [unit.metres for unit in units])

        labelled = list(zip(labels or [f"station {name}" for name in names], clouds, units))
        with compiling(work.workers is None, options.seeks_targets) as start:
            scans = work.each("reading", lambda item: start(_read(*item, options, work)), labelled)
        voxels = _voxels(scans, reference or 0, options.held.poses or initial, options, work)
        stations = work.each(
            "describing", lambda item: described(*item, model.tilts, work), list(zip(scans, voxels))
        )
        if (listed := options.listed) is None:
            stations = with_found_targets(stations, work)
        else:
            seen = (Sightings.listed(listed, name) for name in names)
            stations = [with_targets(station, own) for station, own in zip(stations, seen)]
        copies = copies_among(scans)
        stations = [
            replace(x, targets=Sightings()) if k in copies else x for k, x in enumerate(stations)
        ]
        return cls(stations, names, reference, initial, options, work, copies)

    def linked(self) -> Placing:
        """The stations with their links, ready to be adjusted."""
        stations, options, model = self.stations, self.options, self.options.motions
        held, fixed_voxel = options.held.in_voxels(stations), options.voxel is not None
        # A copy hangs on its original alone, so that it closes no loop.
        others = [(k, x) for k in self.copies for x in range(len(stations)) if x != self.copies[k]]
        forbidden = {edge(*pair) for pair in (*options.edits.forbidden, *others)}
        wishes = Wishes(self.names, options.confidence, self.reference, forbidden)
        search = LinkSearch(stations, wishes, model, fixed_voxel, self.work, held)
        linking = search.connect(in_voxels(self.initial, stations), options.edits)
        return Placing(
            stations,
            self.names,
            linking,
            self.reference,
            model,
            self.work,
            options.held,
            self.copies,
            options.held.removed,
        )


def _read(label: str, cloud: Any, unit: Unit, options: Options, work: Work) -> Scan:
    sizes = Sizes(1 / unit.metres, options.diameters) if options.seeks_targets else None
    inputs = []
    if options.checksums:
        path = cloud.path
        inputs = [options.checksums[path], path.suffix.lower(), cloud.scan, cloud.columns, sizes]
    label = sources.label_of(cloud, label)
    if work.workers:  # whose working folder may be another
        cloud = sources.portable(cloud)
    scan = work.kept(_unlabelled, label, cloud, sizes, known_by=inputs)
    # A scanner that is found elsewhere than its file says has been moved, and its axes are lost.
    pose = sources.stored_pose(cloud)
    is_mounted = scan.has_viewpoint and math.dist(scan.centre, pose[:3, 3]) < 1e-4 * scan.voxel
    return replace(
        scan,
        label=label,
        mount=Mount(unit.metres, pose) if is_mounted and not options.motions.scales else None,
        unit=unit,
        has_system=sources.has_system(cloud),
        fingerprint=digest(inputs),
    )


def _unlabelled(label: str, cloud: Any, sizes: Sizes | None) -> Scan:
    """The scan without its path, since the kept work may be handed on with the result."""
    return replace(open_scan(label, cloud, sizes), label="")


def _voxels(
    scans: Sequence[Scan],
    anchor: int,
    poses: Mapping[int, Similarity],
    options: Options,
    work: Work,
) -> np.ndarray:
    """The survey's voxel, in each scan's own unit."""
    scales = np.array([scan.unit.metres / scans[anchor].unit.metres for scan in scans])
    if options.motions.scales:
        given = poses if anchor in poses else {}
        known = {anchor: 1.0} | {node: x.scale / poses[anchor].scale for node, x in given.items()}
        search = partial(unit_lengths, scans, known, options.motions, work)
        inputs = "units", scans, list(known.items()), options.motions
        scales = work.store.remembered(inputs, search) if work.store else search()
    if options.voxel is None:
        # A survey that grows keeps its voxel, and so the work on its held stations.
        nodes = list(options.held) if len(options.held.records) > 2 else list(range(len(scans)))
        return shared_voxel([scans[node] for node in nodes], scales[nodes]) / scales
    for scan, scale in zip(scans, scales):
        check_voxel(scan, options.voxel / scale)
    return options.voxel / scales
