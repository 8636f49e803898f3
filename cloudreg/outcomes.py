"""What registration and `adjust` return. Everything is in the files' own coordinates and units."""

from dataclasses import dataclass, field

import numpy as np

from cloudreg_kernels.core.transforms import Similarity

# The transform of a station that is not placed.
NOWHERE = Similarity(np.float64(np.nan), np.full((3, 3), np.nan), np.full(3, np.nan))
CONFIDENCE = 0.999  # the least probability that is accepted, unless another is given
SPHERE, CHECKERBOARD = "sphere", "checkerboard"


@dataclass(frozen=True, eq=False)
class Target:
    """A sphere or a checkerboard, as found in one cloud.

    Attributes:
        kind: "sphere" or "checkerboard".
        centre: Shape (3,).
        covariance: Shape (3, 3), from the scatter of the target's own points.
        points: How many points the centre was fitted to.
        quality: From 0 to 1. For a sphere, the share of the points close round it that lie on it.
            For a checkerboard, the share of the intensities' variance that its pattern explains.
        diameter: A sphere's. It is NaN for a checkerboard.
    """

    kind: str
    centre: np.ndarray
    covariance: np.ndarray
    points: int
    quality: float
    diameter: float

    @property
    def sigmas(self) -> np.ndarray:
        """The standard deviations (3,) of the centre's coordinates."""
        return np.sqrt(np.diag(self.covariance))


@dataclass(frozen=True)
class ScannerErrors:
    """A scanner's own errors, each as its value and its standard deviation.

    One that the job does not determine is held at zero, and its deviation is NaN.

    Attributes:
        range_offset: What the scanner adds to every range, in the survey's unit.
        collimation: In seconds of arc.
        trunnion_axis: In seconds of arc.
        vertical_index: In seconds of arc.
        faces: 2 if the three angles change sign between the halves of a scan, and otherwise 1.
    """

    range_offset: tuple[float, float]
    collimation: tuple[float, float]
    trunnion_axis: tuple[float, float]
    vertical_index: tuple[float, float]
    faces: int


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another place where a cloud might stand.

    Attributes:
        transform: From the cloud into the same frame as the result's own.
        probability: That this is the right place.
    """

    transform: Similarity
    probability: float


@dataclass(frozen=True, eq=False)
class Pair:
    """The result of `register_pair`.

    Attributes:
        transform: The best pose found, even if it is not accepted. It is NaN if there was none.
        accepted: Whether the pose can be trusted.
        reason: Why it can, or why not.
        overlap: The share of the source's surface that has points of the target within a voxel.
        rmse: The RMS distance of the matched points from the target's surfaces, in its units.
        covariance: Shape (7, 7), as for `refine`.
        voxel: The grid for matching, which leaves about 6,000 points of the median station.
        iterations: The steps of the last ICP.
        probability: That this is the right place, as against every other and no overlap at all.
        alternatives: Up to five other places, the likeliest first.
    """

    transform: Similarity
    accepted: bool
    reason: str
    overlap: float
    rmse: float
    covariance: np.ndarray
    voxel: float
    iterations: int
    probability: float = field(default=np.nan, kw_only=True)
    alternatives: list[Alternative] = field(default_factory=list, kw_only=True)


@dataclass(frozen=True, eq=False)
class Link(Pair):
    """A `Pair` within a survey, as measured before the stations are adjusted together.

    Attributes:
        source: The name of the station that the transform moves.
        target: The name of the station that it moves onto.
        checked_by_loop: Whether the link lies on a loop of links.
        misclosure: How far its shortest loop leaves the source's points from where they began, as
            an RMS. It is NaN with no loop.
    """

    source: str
    target: str
    checked_by_loop: bool
    misclosure: float


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one station of a survey or a network stands, or why that is not known.

    Attributes:
        name: The stem of its file, or its number.
        placed: Whether its pose is known and can be trusted.
        transform: From the station into the reference's frame. It is NaN if not placed.
        covariance: Shape (7, 7), as for `refine`, relative to the reference. NaN if not placed.
        group: A number that linked stations share. The reference's group is 0.
        checked_by_loop: Whether it stays tied to the reference without any one link.
        reason: Why it is placed, or why not.
        probability: That its likeliest place is the right one. A held station keeps the one
            that it had. It is NaN in `adjust`.
        alternatives: Up to five other places, the likeliest first. If it is not placed, that is
            every place that it might have.
    """

    name: str
    placed: bool
    transform: Similarity
    covariance: np.ndarray
    group: int
    checked_by_loop: bool
    reason: str
    probability: float = np.nan
    alternatives: list[Alternative] = field(default_factory=list)
    _in_group: Similarity = field(default=NOWHERE, repr=False)

    @property
    def in_group(self) -> Similarity:
        """Its pose in its group: in the survey's frame if placed, or else the first station's."""
        return self.transform if self.placed else self._in_group

    @property
    def position_sigma(self) -> float:
        """The RMS error to expect in the position of the station's centroid."""
        return float(np.sqrt(np.trace(self.covariance[:3, :3])))

    @property
    def rotation_sigma(self) -> float:
        """The RMS angle to expect between this pose and the true one, in degrees."""
        return float(np.degrees(np.sqrt(np.trace(self.covariance[3:6, 3:6]))))


@dataclass(frozen=True, eq=False)
class Survey:
    """The result of `register`.

    Attributes:
        stations: In the order given.
        links: Those that were accepted, and the best try of each group that is left out.
        reference: The name of the station whose frame is kept.
        voxel: The grid for matching, in the reference's unit.
    """

    stations: list[Placement]
    links: list[Link]
    reference: str
    voxel: float
