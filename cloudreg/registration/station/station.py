"""A scan made ready to be compared with others: centred, in the survey's unit, and tabulated."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cloudreg.batch.device import kept_on_device
from cloudreg.io.scanner import Mount
from cloudreg.registration.bulk import Bulk
from cloudreg.registration.station.firmness import coarseness, firmness
from cloudreg.registration.station.ghosts import ranges_to_panes
from cloudreg.registration.station.keypoints import Keypoints
from cloudreg.registration.station.likeness import likeness
from cloudreg.registration.station.lines import MANY, across_lines
from cloudreg.registration.station.panorama import clear_ranges
from cloudreg.registration.station.patches import NO_PATCHES, Patches, patches_of
from cloudreg.registration.station.reading.scan import Scan
from cloudreg.registration.station.samples import draw, for_kernels
from cloudreg.registration.station.structure.level import find_up
from cloudreg.registration.station.structure.plan import FloorPlan
from cloudreg.registration.station.structure.planes import largest_planes
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.station.table import table_of
from cloudreg.registration.targets.sightings import Sightings
from cloudreg.registration.work import Work
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans.lookup import Samples, StationArrays

_NORMAL_RADIUS = 2.5  # voxels
_PLANES = 15
_MOVABLE = 0.25  # the weight of what is low, in the quick ranking of poses
_LEVELLED = np.cos(np.radians(3))
_NO_SAMPLES: Bulk[Samples | None] = Bulk(None)


@dataclass(frozen=True, eq=False)
class Surfaces:
    whole: Surface  # without ghosts
    sampled: Surface
    areas: np.ndarray  # that each of those samples stands for
    ghosts: np.ndarray  # (n, 3) that were dropped
    _keypoints: dict[float, Keypoints] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class Tables:
    """What the search for poses reads."""

    arrays: StationArrays | None  # None if the scan has next to no surface
    plan: FloorPlan | None

    @cached_property
    def on_device(self) -> StationArrays | None:
        return kept_on_device(self.arrays)


@dataclass(frozen=True, eq=False)
class Station:
    """A scan prepared for matching. Its lengths are in the survey's voxels."""

    scan: Scan
    from_file: Similarity  # the file's coordinates into those of the fields below
    voxel: float  # the station's own, which follows its size
    surfaces: Bulk[Surfaces]
    tables: Bulk[Tables]
    # Those of the tables again, since the layout reads the samples of many stations at once.
    samples: Bulk[Samples | None] = _NO_SAMPLES
    area: float = 0.0  # 0 if the scan has next to no surface
    radius: float = 0.0  # the distance from the origin within which 99% of the samples lie
    outline: np.ndarray = field(default_factory=lambda: np.zeros((6, 3)))  # of the samples
    likeness: np.ndarray = field(default_factory=lambda: np.zeros(0))
    levelling: np.ndarray | None = None  # the turn that makes its plumb line z, if it has floors
    scanner_height: float = 0.0  # over its floor, or 0 if that is not known
    has_ghosts: bool = False
    is_on_lines: bool = False  # whether much of it lies on scan lines that give no plane
    patches: Patches = NO_PATCHES
    targets: Sightings = field(default_factory=Sightings)

    @property
    def fingerprint(self) -> str:
        """What kept work knows it by. Its targets are no part of that."""
        return f"{self.scan.fingerprint} {self.from_file.scale!r}"

    @property
    def is_blank(self) -> bool:
        return self.area == 0

    @property
    def has_plan(self) -> bool:
        return self.levelling is not None

    @property
    def has_viewpoint(self) -> bool:
        """Whether the scanner stood at the origin, so that empty space is known."""
        return self.scan.has_viewpoint

    @property
    def stands_on_z(self) -> bool:
        """Whether its plumb line is the z axis, within a few degrees."""
        return self.levelling is not None and self.levelling[2, 2] > _LEVELLED

    @property
    def centroid(self) -> np.ndarray:
        """The centroid of all the file's points."""
        return self.from_file.apply(self.scan.centroid)

    @property
    def mount_in_voxels(self) -> Mount | None:
        return self.scan.mount and self.scan.mount.moved(np.asarray(self.from_file.matrix))

    def corrected(self, some: Surface, errors: np.ndarray) -> Surface:
        """Some of its surface, less these errors of the scanner."""
        mount = self.mount_in_voxels if errors.any() else None
        return replace(some, points=mount.corrected(some.points, errors)) if mount else some

    # What follows reads the large arrays.

    @property
    def surface(self) -> Surface:
        return self.surfaces.value.whole

    @property
    def sampled(self) -> Surface:
        return self.surfaces.value.sampled

    @property
    def side(self) -> StationArrays | None:
        return self.tables.value.on_device

    @property
    def plan(self) -> FloorPlan | None:
        return self.tables.value.plan

    def keypoints(self, voxel: float) -> Keypoints:
        """The station described for matching at that voxel."""
        if voxel not in (known := self.surfaces.value._keypoints):
            points = self.scan.points * (self.from_file.scale / voxel)
            known[voxel] = Keypoints.of(points, self.has_viewpoint)
        return known[voxel]


def prepare(scan: Scan, unit: float, tilts: bool = True) -> Station:
    """Prepare a scan for matching. `unit` is the survey's voxel, in the scan's own unit.

    Args:
        tilts: Whether the plumb line may differ from z.
    """
    from_file = Similarity(np.float64(1 / unit), np.eye(3), -scan.centre / unit)
    voxel, oriented = scan.voxel / unit, scan.has_viewpoint
    every = Surface.at_every_point(scan.points / unit, _NORMAL_RADIUS * voxel, oriented)
    every = across_lines(every, voxel)
    rounding = scan.step / unit / np.sqrt(12)
    every = replace(every, roughness=np.maximum(every.roughness, rounding))
    surface = every.with_planes()
    if surface.is_blank:
        surfaces = Surfaces(surface, surface, np.zeros(0), np.empty((0, 3)))
        return Station(scan, from_file, voxel, Bulk(surfaces), Bulk(Tables(None, None)))

    sampled, areas = draw(surface, voxel)
    # A plane's reach is bounded, so it understates the gaps between a coarse scan's points.
    gaps = every.spacing * coarseness(sampled) ** 3
    clear = clear_ranges(every.points, gaps) if oriented else None
    planes = largest_planes(sampled.points, sampled.normals, areas, voxel, _PLANES)
    table, ghosts = table_of(surface, clear), np.zeros(len(every), bool)
    if oriented:
        unused = np.zeros(len(sampled))
        samples = for_kernels(sampled, areas, unused, unused)
        panes = ranges_to_panes(every, sampled, samples, table, planes, voxel)
        if (ghosts := np.isfinite(panes)).any():
            shortened = np.where(ghosts, panes / np.linalg.norm(every.points, axis=1), 1)
            clear = clear_ranges(every.points * shortened[:, None], gaps * shortened)
            surface = every[np.flatnonzero(~ghosts)].with_planes()
            (sampled, areas), table = draw(surface, voxel), table_of(surface, clear)

    up = find_up(sampled.normals, areas, planes, clear) if tilts else np.array([0.0, 0.0, 1.0])
    plan = None if up is None else FloorPlan.of(up, sampled.points, sampled.normals, areas, clear)
    firm = firmness(sampled, surface, plan, voxel)
    on_planes = planes.numbers(sampled.points, sampled.normals, voxel)
    patches, numbers = patches_of(sampled, firm, on_planes, voxel)
    is_low = ~firm.is_fixed & firm.is_fixed.any()
    samples = for_kernels(sampled, areas, firm.weights * np.where(is_low, _MOVABLE, 1), numbers)
    levelling = plan.levelling if plan else None
    return Station(
        scan,
        from_file,
        voxel,
        Bulk(Surfaces(surface, sampled, areas, every.points[ghosts])),
        Bulk(Tables(StationArrays(samples, table), plan)),
        Bulk(samples),
        area=float(areas.sum()),
        radius=float(np.quantile(np.linalg.norm(sampled.points, axis=1), 0.99)),
        outline=sampled.outline,
        likeness=likeness(sampled, areas, levelling),
        levelling=levelling,
        scanner_height=plan.scanner_height if plan and oriented else 0.0,
        has_ghosts=bool(ghosts.any()),
        is_on_lines=bool(np.isnan(every.roughness).mean() > MANY),
        patches=patches,
    )


def mirrored(station: Station, tilts: bool) -> Station:
    """The station with y reversed, as a left-handed system would give it."""
    scan = replace(station.scan, thinned=Bulk(station.scan.points * [1, -1, 1]))
    return prepare(scan, float(1 / station.from_file.scale), tilts)


def described(scan: Scan, unit: float, tilts: bool, work: Work) -> Station:
    """`prepare`, with the large arrays kept by the work."""
    return replace(
        work.kept(_without_scan, scan, unit, tilts, known_by=(scan, unit, tilts)), scan=scan
    )


def _without_scan(scan: Scan, unit: float, tilts: bool) -> Station:
    return replace(prepare(scan, unit, tilts), scan=None)  # type: ignore[arg-type]
