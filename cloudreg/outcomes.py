"""What registration returns. Everything is in the files' own coordinates and units."""

from dataclasses import dataclass

import numpy as np

from cloudreg_kernels.core.transforms import Similarity

# The transform of a station that is not placed.
NOWHERE = Similarity(np.float64(np.nan), np.full((3, 3), np.nan), np.full(3, np.nan))


@dataclass(frozen=True, eq=False)
class Pair:
    transform: Similarity  # the best pose found, even if not accepted; NaN if there was none
    accepted: bool
    reason: str
    overlap: float  # the share of the source's surface that the target has too
    rmse: float  # of the matched points from the target's planes, in its units
    covariance: np.ndarray  # (7, 7): shift of the source's centroid, rotation, relative scale
    voxel: float  # the survey's, which leaves about 6,000 points of its median station
    iterations: int  # of that last ICP


@dataclass(frozen=True, eq=False)
class Link(Pair):
    """A pair of a survey, as measured by itself: before the stations are adjusted together."""

    source: str
    target: str
    checked_by_loop: bool
    misclosure: float  # how far its shortest loop leaves the source from itself, RMS; or NaN


@dataclass(frozen=True, eq=False)
class Placement:
    name: str
    placed: bool
    transform: Similarity  # into the reference's frame; NaN if not placed
    covariance: np.ndarray  # (7, 7), relative to the reference; NaN if not placed
    group: int  # stations that are linked to one another share it; 0 is the reference's
    checked_by_loop: bool  # whether it stays tied to the reference without any one link
    reason: str

    @property
    def position_sigma(self) -> float:
        """The RMS error to expect of the centroid's place."""
        return float(np.sqrt(np.trace(self.covariance[:3, :3])))

    @property
    def rotation_sigma(self) -> float:
        """The RMS angle to expect between this pose and the true one, in degrees."""
        return float(np.degrees(np.sqrt(np.trace(self.covariance[3:6, 3:6]))))


@dataclass(frozen=True, eq=False)
class Survey:
    stations: list[Placement]  # in the order given
    links: list[Link]  # those accepted, and the best try of each group that is left out
    reference: str
    voxel: float
